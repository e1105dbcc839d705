// `underpass/client` as users install it, with the libraries that they would hand it to.

import { execFileSync } from "node:child_process";
import { chmodSync, readdirSync, symlinkSync } from "node:fs";
import { userInfo } from "node:os";
import process from "node:process";
import { describe } from "node:test";
import { BINARIES, commandFor, ROOT } from "../../scripts/runtimes.ts";
import { PAGE, site, sshServer } from "../interop/support.ts";
import { assertEquals } from "../support/assert.ts";
import { ca } from "../support/certificates.ts";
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
    `(await axios.get("https://origin.test:${ports.https}/", { httpsAgent: client.httpsAgent, proxy: false })).data`,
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
    `got("http://origin.test:${ports.http}/", { agent: { http: client.httpAgent }, retry: { limit: 0 } }).text()`,
  ],
  ws: [
    ports.https,
    "live",
    `new Promise((resolve, reject) => {
      const socket = new WebSocket("wss://origin.test:${ports.https}/", { agent: client.httpsAgent });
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
      stream: () => client.httpAgent.createConnection({ host: "origin.test", port: ${ports.pg} }),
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

  test("fits in with Hono, mocks and Deno's permissions, and changes nothing of the process", async (t) => {
    const { path: cwd, write } = await projectWith(t, (await pack(t)).tarball);
    for (const name of ["@hono", "hono", "nock"]) {
      symlinkSync(`${ROOT}node_modules/${name}`, `${cwd}/node_modules/${name}`);
    }
    const web = await site(t);
    const url = `https://origin.test:${web.port}/`;
    const options = JSON.stringify({
      allow: "origin.test:*",
      allowPrivate: "127.0.0.1",
      resolve: "origin.test=127.0.0.1",
      ca: ca.cert,
    });
    const create = `const client = await (await import("underpass/client")).createClient(${options});`;
    const hono = `const app = new (await import("hono")).Hono()
        .get("/", () => client.fetch("${url}")).post("/", ({ req }) => client.fetch(new Request("${url}", { method: "POST", body: req.raw.body, duplex: "half" })));
      const { serve } = await import("@hono/node-server");
      const { port } = await new Promise((resolve) => serve({ fetch: app.fetch, hostname: "127.0.0.1", port: 0 }, resolve));`;
    const askHono = `for (const init of [{}, { method: "POST", body: "x" }]) {
        console.log(await (await fetch("http://127.0.0.1:" + port, init)).text());
      }
      process.exit();`;
    const viaAgents = `for (const agent of [client.httpsAgent, client.agent]) {
        console.log(await text(await new Promise((resolve) => https.get("${url}", { agent }, resolve))));
      }`;
    const viaAll = `${viaAgents} console.log(await (await client.fetch("${url}")).text());
      const plain = await client.socket("origin.test:${web.plainPort}");
      plain.write("GET / HTTP/1.0\\r\\n\\r\\n");
      console.log((await text(plain)).split("\\n").at(-1));
      await assert.rejects(client.fetch("https://no.test/"), { code: "http_request_denied" });`;
    const PROGRAMS = {
      "Hono after us": [create + hono + askHono, 2],
      "Hono before us": [hono + create + askHono, 2],
      "nock before us": [`await import("nock"); ${create + viaAll}`, 4, (runtime) => runtime === "node24"],
      "nock after us": [`${create} await import("nock"); ${viaAll}`, 4, (runtime) => runtime === "node24"],
      "only the network": [
        `${create} console.log(await (await client.fetch("${url}")).text());`,
        1,
        (runtime) => runtime === "deno",
        ["--allow-net"],
      ],
      "no change": [
        `const [net, tls, http, stream] = await Promise.all(["net", "tls", "http", "stream"].map(async (name) => (await import("node:" + name)).default));
        const classes = [net.Socket, tls.TLSSocket, http.Agent, https.Agent, http.ClientRequest, stream.Duplex, Response, Request, Headers, Error];
        const look = () => [net, tls, http, https, ...classes, ...classes.map(({ prototype }) => prototype)]
          .flatMap((owner) => Reflect.ownKeys(owner).flatMap((key) => [key, ...Object.values(Object.getOwnPropertyDescriptor(owner, key))]))
          .concat(fetch, Response, Request, Headers);
        const before = look();
        const check = () => assert.deepStrictEqual(look().filter((value, index) => !Object.is(value, before[index])), []);
        ${create + viaAgents} await (await client.fetch("${url}")).text();
        const sockets = [await client.socket("origin.test:${web.port}"), await client.socket("origin.test:${web.port}")];
        for (const socket of sockets) socket.allowHalfOpen, check();
        for (const socket of sockets) tls.connect({ socket }).on("error", () => {}), check();
        await client.close({ grace: 0 }); check();`,
        2,
      ],
    };
    const imports =
      `import assert from "node:assert"; import https from "node:https"; import process from "node:process";
      import { text } from "node:stream/consumers";`;
    for (const [name, [code, pages, appliesTo = () => true, denoFlags = ["-A"]]] of Object.entries(PROGRAMS)) {
      for (const runtime of Object.keys(BINARIES).filter(appliesTo)) {
        const output = await succeeds(t, commandFor(runtime, write("main.js", imports + code), denoFlags), { cwd });
        assertEquals([name, runtime, output], [name, runtime, `${PAGE}\n`.repeat(pages)]);
      }
    }
  }, SLOW);
});
