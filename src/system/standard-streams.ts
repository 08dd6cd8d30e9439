// Controls when Node creates process.stdin, process.stdout and process.stderr. Node creates each
// stream when it is first accessed. Any package may do that as it loads, and an `import` of
// node:process does it for all three.

const NAMES = ["stdin", "stdout", "stderr"] as const;

/**
 * Makes Node create its stream for `fd` now, if `fd` is 0, 1 or 2. Call this before the event loop
 * watches the descriptor or a child process inherits it. If the stream were created later, Node
 * would throw EEXIST for a descriptor that the loop already watches. It would also make the
 * descriptor non-blocking while the child uses it, which can make the child's writes fail.
 */
export function setUpStandardStream(fd: number): void {
  if (fd < NAMES.length) void process[NAMES[fd]];
}

/** Whether other code in this process has begun to read process.stdin, which may then hold data. */
export function isStdinStreamInUse(): boolean {
  const { readableFlowing, readableDidRead, readableLength } = process.stdin;
  return readableFlowing !== null || readableDidRead || readableLength > 0;
}
