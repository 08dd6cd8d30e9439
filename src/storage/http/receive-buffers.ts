// Left alone, Node reads a socket 64 KiB at a time into fresh memory, and its parser copies that into
// more fresh memory. The page faults and the garbage then cost more than all our own work does.
import type { Socket, TcpNetConnectOpts } from "node:net";
import { lazy } from "../../lazy.js";

const READ_SIZE = 1 << 20;

/** Options for an agent. Its sockets can share a buffer, as the parser copies from it at once. */
export const directReads = lazy((): Pick<TcpNetConnectOpts, "onread"> => {
  const buffer = Buffer.allocUnsafeSlow(READ_SIZE);
  function callback(this: Socket, length: number): boolean {
    this.emit("data", buffer.subarray(0, length));
    return true;
  }
  return { onread: { buffer, callback } };
});
