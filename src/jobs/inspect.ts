import { type ReadOptions, requiredSigners } from "../archive/read/reader.js";
import { type BlockInfo, inspectSource } from "../archive/recover/inspect.js";
import { EstreamError } from "../errors.js";
import type { Input } from "../io/caller-streams.js";
import { callerStream } from "../store/stream-store.js";
import { Job, type JobOptions } from "./job.js";

export interface InspectOptions extends ReadOptions {
  /** Is told of each fault that inspection goes on past. */
  onFault?: (fault: EstreamError) => void;
}

/**
 * Calls `onBlock` for every block, and checks all that the keys allow. It goes on past a fault
 * wherever it can, and in the end rejects with the first one.
 */
export function inspect(
  input: Input,
  onBlock: (block: BlockInfo) => void,
  options: InspectOptions = {},
): Promise<void> {
  return Job.run(options as JobOptions, { type: "InspectOptions", input }, async (job) => {
    if (typeof onBlock !== "function")
      throw new EstreamError("usage", "inspect takes a function to call for each block");
    const [keyring, signers] = [job.keyring(options), requiredSigners(options)];
    const { source } = await job.open(callerStream(input));
    await inspectSource(source, keyring, { signers, onFault: options.onFault, onBlock });
  });
}
