// Serves files as an archive that is encrypted while it is sent.
//
//   PORT=8080 node http-server.js backup.key.pub app.log db.log
//   curl -s localhost:8080 | estream unpack -i backup.key
import { createReadStream, readFileSync } from "node:fs";
import { createServer } from "node:http";
import { basename } from "node:path";
import { loadKeys, Writer } from "estream";

const [keyFile, ...files] = process.argv.slice(2);
const recipients = loadKeys(readFileSync(keyFile), "encrypt");

async function send(response) {
  response.setHeader("Content-Type", "application/octet-stream");
  const writer = new Writer(response, { compress: true });
  try {
    await writer.addKey(recipients);
    for (const file of files) await writer.addStream(basename(file), createReadStream(file));
    await writer.close();
  } catch (error) {
    // The status line has long gone, so an error block tells the client. It is not encrypted.
    console.error(error.message);
    await writer.abort("the server could not read a file");
  }
}

const server = createServer((_request, response) => send(response).catch(() => response.destroy()));
server.listen(Number(process.env.PORT ?? 8080), "127.0.0.1", () => {
  console.log(`http://127.0.0.1:${server.address().port}`);
});
