// Node sets up process.stdin, process.stdout and process.stderr when they are first mentioned. Any
// package may cause that as it loads, and an `import` of node:process causes it for all three.

const NAMES = ["stdin", "stdout", "stderr"] as const;

/**
 * Has Node set up its stream for `fd` now, if that is a standard descriptor. Call this before the
 * event loop watches the descriptor, or a child process gets it. Later, the set-up would throw EEXIST,
 * which is how the loop refuses a descriptor that it is watching already. It would also make the
 * descriptor non-blocking under the child, whose writes could then fail.
 */
export function setUpStandardStream(fd: number): void {
  if (fd < NAMES.length) void process[NAMES[fd]];
}

/** Whether other code in this process has begun to read process.stdin, which may then hold data. */
export function isStdinStreamInUse(): boolean {
  const { readableFlowing, readableDidRead, readableLength } = process.stdin;
  return readableFlowing !== null || readableDidRead || readableLength > 0;
}
