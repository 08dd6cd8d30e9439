// MinIO and Garage on loopback. They and mc must be on the PATH: conda-forge has minio-server,
// minio-client and garage.
import { execFileSync, spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import net from "node:net";
import { tmpdir } from "node:os";
import { after } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { S3 } from "@aws-sdk/client-s3";
import { s3Environment } from "./relay.js";

process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = "true";

async function freePort() {
  const server = net.createServer();
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

export async function untilItWorks(attempt) {
  for (let tries = 1; ; tries++) {
    try {
      return await attempt();
    } catch (error) {
      if (tries === 600) throw error;
      await sleep(100);
    }
  }
}

/** Runs a program in a folder of its own until the test file ends. */
function service(commandIn) {
  const home = fs.mkdtempSync(`${tmpdir()}/estream-server-`);
  let child;
  const stop = async () => child.kill("SIGKILL") && (await once(child, "exit"));
  const start = () => {
    const [program, args, env] = commandIn(home);
    child = spawn(program, args, {
      env: { PATH: process.env.PATH, HOME: home, ...env },
      stdio: "ignore",
    });
  };
  process.on("exit", () => child.kill("SIGKILL"));
  after(() => stop().then(() => fs.rmSync(home, { recursive: true })));
  start();
  return { home, start, stop };
}

/** What `scene` needs of a server. */
function client(endpoint, variables) {
  const env = { ...s3Environment(endpoint), AWS_REGION: "us-east-1", ...variables };
  Object.assign(process.env, env);
  const s3 = new S3({
    endpoint,
    region: env.AWS_REGION,
    forcePathStyle: true,
    credentials: { accessKeyId: env.AWS_ACCESS_KEY_ID, secretAccessKey: env.AWS_SECRET_ACCESS_KEY },
    requestChecksumCalculation: "WHEN_REQUIRED",
    responseChecksumValidation: "WHEN_REQUIRED",
  });
  after(() => s3.destroy());
  async function bucket(_, settings) {
    const Bucket = `test-${randomBytes(6).toString("hex")}`;
    await s3.createBucket({ Bucket, ...settings });
    return {
      name: Bucket,
      put: (Key, Body, more) => s3.putObject({ Bucket, Key, Body, ...more }),
      get: async (Key) => Buffer.concat(await (await s3.getObject({ Bucket, Key })).Body.toArray()),
    };
  }
  return { endpoint, env, s3, bucket, variables };
}

/** `restart(ms)` kills it, and starts it again after that long. `mc` knows it as "m". */
export async function minio(moreSettings) {
  const address = `127.0.0.1:${await freePort()}`;
  const server = client(`http://${address}`);
  const { AWS_ACCESS_KEY_ID: user, AWS_SECRET_ACCESS_KEY: password } = server.env;
  const settings = {
    MINIO_ROOT_USER: user,
    MINIO_ROOT_PASSWORD: password,
    MINIO_UPDATE: "off",
    MINIO_BROWSER: "off",
    MINIO_CALLHOME_ENABLE: "off",
    MINIO_KMS_SECRET_KEY: `test-key:${randomBytes(32).toString("base64")}`,
    CI: "true",
    ...moreSettings,
  };
  const { home, start, stop } = service((home) => [
    "minio",
    ["server", "--address", address, `${home}/data`],
    settings,
  ]);
  const ready = () => untilItWorks(() => server.s3.listBuckets({}));
  await ready();
  const env = {
    ...server.env,
    PATH: process.env.PATH,
    HOME: home,
    MC_HOST_m: `http://${user}:${password}@${address}`,
  };
  return {
    ...server,
    mc: (...args) => execFileSync("mc", ["--quiet", ...args], { env, encoding: "utf8" }),
    restart: (pause) =>
      stop()
        .then(() => sleep(pause))
        .then(start)
        .then(ready),
  };
}

export async function garage() {
  const [rpc, api] = [await freePort(), await freePort()].map((port) => `127.0.0.1:${port}`);
  const { home } = service((home) => {
    const config = `metadata_dir = "${home}/meta"
      data_dir = "${home}/data"
      db_engine = "sqlite"
      replication_factor = 1
      rpc_bind_addr = "${rpc}"
      rpc_public_addr = "${rpc}"
      rpc_secret = "${randomBytes(32).toString("hex")}"
      [s3_api]
      s3_region = "garage"
      api_bind_addr = "${api}"`;
    fs.writeFileSync(`${home}/config`, config);
    return ["garage", ["-c", `${home}/config`, "server"]];
  });
  const run = (...args) =>
    execFileSync("garage", ["-c", `${home}/config`, ...args], { encoding: "utf8", stdio: "pipe" });
  await untilItWorks(() => run("status"));
  run("layout", "assign", "-z", "here", "-c", "1G", run("node", "id", "-q").split("@")[0]);
  run("layout", "apply", "--version", "1");
  const [id, secret] = [`GK${"1".repeat(24)}`, "2".repeat(64)];
  run("key", "import", "--yes", id, secret);
  run("key", "allow", "--create-bucket", id);
  return client(`http://${api}`, {
    AWS_ACCESS_KEY_ID: id,
    AWS_SECRET_ACCESS_KEY: secret,
    AWS_REGION: "garage",
  });
}
