/** How long one test may take. This is meant to catch a hang, so it allows for a busy machine. */
export const TEST_SECONDS = Number(process.env.TEST_SECONDS ?? 300);

/** A command is stopped sooner than its test, so that the failure can quote the command. */
export const COMMAND_SECONDS = Math.ceil(TEST_SECONDS * 0.8);

/** Sweeps take a sample, and plain commands share a Node. scripts/test.js sets this. */
export const QUICK = process.env.TEST_QUICK === "1";
