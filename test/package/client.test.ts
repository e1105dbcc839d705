// `underpass/client` as users install it, with the libraries that they would hand it to.

import { execFileSync } from "node:child_process";
import { chmodSync, readdirSync, symlinkSync } from "node:fs";
import { userInfo } from "node:os";
import process from "node:process";
import { describe } from "node:test";
import { BINARIES, commandFor, ROOT } from "../../scripts/runtimes.ts";
import { PAGE, site, sshServer } from "../interop/support.ts";
import { assertEquals } from "../support/assert.ts";
import { folder, start } from "../support/processes.ts";
import { freePort } from "../support/sockets.ts";
import { test } from "../support/test.ts";
import { pack, projectWith, SLOW, succeeds } from "./support.ts";

/** Each gives what it was answered. Only the client knows where `origin.test` is. */
const USES = (ports) => ({
  fetch: [ports.https, PAGE, `(await client.fetch("https://origin.test:${ports.https}/")).text()`],
  axios: [
    ports.https,
    PAGE,
    `(await axios.get("https://origin.test:${ports.https}/", { httpsAgent: client.agent, proxy: false })).data`,
  ],
  axiosOverFetch: [
    ports.https,
    PAGE,
    `(await axios.get("https://origin.test:${ports.https}/", { adapter: "fetch", env: { fetch: client.fetch } })).data`,
  ],
  globalAgent: [
    ports.https,
    PAGE,
    `(https.globalAgent = client.agent, await axios.get("https://origin.test:${ports.https}/", { proxy: false })).data`,
  ],
  tls: [
    ports.https,
    PAGE,
    `client.socket("origin.test:${ports.https}").then(async (socket) => {
      const secured = tls.connect({ socket, servername: "origin.test", ca: readFileSync(process.env.CA) });
      secured.write("GET / HTTP/1.0\\r\\n\\r\\n");
      return (await text(secured)).split("\\n").at(-1);
    })`,
  ],
  got: [
    ports.http,
    PAGE,
    `got("http://origin.test:${ports.http}/", { agent: { http: client.agent }, retry: { limit: 0 } }).text()`,
  ],
  ws: [
    ports.https,
    "live",
    `new Promise((resolve, reject) => {
      const socket = new WebSocket("wss://origin.test:${ports.https}/", { agent: client.agent });
      socket.on("error", reject).on("message", (word) => (resolve(String(word)), socket.terminate()));
    })`,
  ],
  ssh2: [
    ports.ssh,
    "hello\n",
    `client.socket("origin.test:${ports.ssh}").then((sock) => new Promise((resolve, reject) => {
      const ssh = new ssh2.Client().on("error", reject);
      ssh.on("ready", () => ssh.exec("echo hello", (_, stream) => stream.on("data", (text) => (resolve(String(text)), ssh.end()))));
      ssh.connect({ sock, username: "${userInfo().username}", privateKey: readFileSync(process.env.KEY) });
    }))`,
  ],
  pg: [
    ports.pg,
    42,
    `client.socket("origin.test:${ports.pg}").then(async (socket) => {
      const db = new pg.Client({ stream: () => socket, user: "postgres" });
      await db.connect();
      const { rows } = await db.query("select 6 * 7 as answer");
      await db.end();
      return rows[0].answer;
    })`,
  ],
  pgPool: [
    ports.pg,
    1,
    `new pg.Pool({
      stream: () => client.agent.createConnection({ host: "origin.test", port: ${ports.pg} }),
      user: "postgres",
      allowExitOnIdle: true,
    }).query("select 1").then(({ rowCount }) => rowCount)`,
  ],
});

/** It never closes its client: idle connections must neither keep it alive nor go unrecorded. */
const program = (uses) => `
  import { readFileSync } from "node:fs";
  import https from "node:https";
  import process from "node:process";
  import { text } from "node:stream/consumers";
  import tls from "node:tls";
  import axios from "axios";
  import got from "got";
  import pg from "pg";
  import ssh2 from "ssh2";
  import { createClient } from "underpass/client";
  import WebSocket from "ws";
  const uses = { ${
  Object.entries(uses).map(([name, [, , code]]) => `${name}: async (client) => ${code}`).join(",\n")
} };
  process.on("warning", ({ name }) => name.startsWith("MaxListeners") && console.log(name));
  const options = { allowPort: "*", resolve: "origin.test=127.0.0.1", ca: process.env.CA };
  for (const [name, use] of Object.entries(uses)) {
    const onRecord = ({ port, status }) => console.log(JSON.stringify([name, "record", port, status]));
    console.log(JSON.stringify([name, "answer", await use(await createClient({ ...options, allowPrivate: "127.0.0.1", onRecord }))]));
    console.log(JSON.stringify([name, "refusal", await use(await createClient(options)).catch(({ code }) => code)]));
  }
  const post = { method: "POST", body: "x", headers: { "content-length": "1" } };
  console.log(JSON.stringify(["own fetch", (await fetch(process.env.PLAIN, post)).status]));
  for (let i = 0; i < 12; i++) (await (await createClient({ ...options, allowPrivate: "127.0.0.1" })).socket(new URL(process.env.PLAIN).host)).unref();
`;

async function postgres(t) {
  const bin = `/usr/lib/postgresql/${readdirSync("/usr/lib/postgresql").at(-1)}/bin`;
  const [{ path }, port] = [folder(t), await freePort()];
  const user = process.getuid() === 0 ? { uid: 65534, gid: 65534 } : {};
  chmodSync(path, 0o777);
  execFileSync(`${bin}/initdb`, ["-D", `${path}/data`, "-U", "postgres", "-A", "trust", "-N"], {
    ...user,
    cwd: path,
    stdio: "pipe",
  });
  const server = start(t, [`${bin}/postgres`, "-D", `${path}/data`, "-h", "127.0.0.1", "-p", String(port), "-k", ""], {
    user,
    cwd: path,
  });
  t.defer(() => (server.child.kill("SIGINT"), server.exited));
  await server.says(/ready to accept/);
  return port;
}

describe("the packed client", () => {
  test("carries fetch, axios, got, ws, ssh2 and pg through its rules, on every runtime", async (t) => {
    const { path: cwd, write } = await projectWith(t, (await pack(t)).tarball);
    for (const name of ["axios", "got", "pg", "ssh2", "ws"]) {
      symlinkSync(`${ROOT}node_modules/${name}`, `${cwd}/node_modules/${name}`);
    }
    const [web, ssh] = [await site(t), await sshServer(t)];
    const uses = USES({ http: web.plainPort, https: web.port, ssh: ssh.port, pg: await postgres(t) });
    const expected = Object.entries(uses).flatMap(([name, [port, answer]]) =>
      [[name, "record", port, 200], [name, "answer", answer], [name, "refusal", "destination_ip_prohibited"]].map((
        line,
      ) => JSON.stringify(line))
    );
    expected.push('["own fetch",200]');
    const script = write("main.js", program(uses));
    for (const runtime of Object.keys(BINARIES)) {
      const output = await succeeds(t, commandFor(runtime, script, ["-A"]), {
        cwd,
        env: { CA: web.caFile, KEY: ssh.key, PLAIN: `http://127.0.0.1:${web.plainPort}/` },
      });
      assertEquals([runtime, output.trim().split("\n").sort()], [runtime, expected.sort()]);
    }
  }, SLOW);
});
