/** How long one test may take. This is meant to catch a hang, so it allows for a busy machine. */
export const TEST_SECONDS = Number(process.env.TEST_SECONDS ?? 300);

/** A command is stopped sooner than its test, so that the failure can quote the command. */
export const COMMAND_SECONDS = Math.ceil(TEST_SECONDS * 0.8);
