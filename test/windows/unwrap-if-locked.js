// An --unwrap-command for key a. It fails unless the pipe that the file "lock" names has a server.
import { privateDecrypt } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import { connect } from "node:net";
import { buffer } from "node:stream/consumers";
import { keys } from "../support/keys.js";

const socket = connect(fs.readFileSync("lock", "utf8"));
await once(socket, "connect");
socket.destroy();
const wrapped = await buffer(process.stdin);
process.stdout.write(privateDecrypt({ key: keys.a, oaepHash: "sha512" }, wrapped));
