import { lazy } from "../lazy.js";

const closedPort = lazy(() => {
  const { port1 } = new MessageChannel();
  port1.close();
  return port1;
});

/** Frees memory without waiting for the collector, by sending it nowhere. Nothing may use it afterwards. */
export function free(memory: ArrayBufferLike): void {
  closedPort().postMessage(null, [memory as ArrayBuffer]);
}
