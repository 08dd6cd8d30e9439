// What a worker runs. scripts/bundle.js makes this dist/worker.cjs.
import { cipherWork } from "./crypto/sio.js";
import { writeWork } from "./storage/file/file-sink.js";
import { rangeWork } from "./storage/file/range-work.js";
import { serve } from "./workers/serve.js";
import { compressWork } from "./minlz/compressor.js";
import { expandWork } from "./minlz/decompressor.js";
import { packGroupWork } from "./tree/read/pack-group.js";
import { writeGroupWork } from "./tree/write/write-group.js";

serve([cipherWork, compressWork, expandWork, writeWork, rangeWork, packGroupWork, writeGroupWork]);
