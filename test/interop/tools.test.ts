// The table of tools in the manual. A tool that can have a proxy in its own config has a dead one there.

import { Buffer } from "node:buffer";
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { cpSync, readFileSync } from "node:fs";
import http from "node:http";
import { userInfo } from "node:os";
import { describe } from "node:test";
import grpc from "@grpc/grpc-js";
import { buildSync } from "esbuild";
import { ROOT } from "../../scripts/runtimes.ts";
import { assert, assertEquals, assertMatch } from "../support/assert.ts";
import { folder } from "../support/processes.ts";
import { listening } from "../support/sockets.ts";
import { test } from "../support/test.ts";
import { allowing, ordinaryUser } from "./ordinary_user.ts";
import { BROWSER_FLAGS, PAGE, site, sshServer } from "./support.ts";

const DEAD = "http://127.0.0.1:1";
const web = async (t) => ({ port: (await site(t)).plainPort });
const bundled = (contents) =>
  buildSync({ stdin: { contents, resolveDir: ROOT }, bundle: true, platform: "node", write: false, logLevel: "silent" })
    .outputFiles[0].text;

async function registry(t) {
  const { path } = folder(t, {
    "package/package.json": '{ "name": "tiny", "version": "1.0.0" }',
    "package/page": PAGE,
  });
  const tarball = execFileSync("tar", ["-cz", "-C", path, "package"]);
  const shasum = createHash("sha1").update(tarball).digest("hex");
  const port = await listening(
    t,
    http.createServer(({ url }, response) => {
      const versions = {
        "1.0.0": { name: "tiny", version: "1.0.0", dist: { tarball: `http://site.test:${port}/tiny.tgz`, shasum } },
      };
      if (url.includes("simple")) {
        response.setHeader("Content-Type", "text/html").end('<a href="/tiny-7.7.tar.gz">tiny-7.7.tar.gz</a>');
      } else {response.end(
          url.endsWith(".tgz") ? tarball : JSON.stringify({ name: "tiny", "dist-tags": { latest: "1.0.0" }, versions }),
        );}
    }),
  );
  return { port };
}

function repository(t) {
  const { path } = folder(t, { page: PAGE });
  const git = (...args) =>
    execFileSync("git", ["-C", path, "-c", "user.name=t", "-c", "user.email=t@t.test", ...args], { stdio: "pipe" });
  for (const args of [["init"], ["add", "page"], ["commit", "-m", "Add a page"], ["update-server-info"]]) git(...args);
  return path;
}

/** Each script prints the page. `serve` gives the port, and any files that it needs. */
const BY_VARIABLES = {
  "npm": {
    serve: registry,
    files: { ".npmrc": `proxy=${DEAD}\nhttps-proxy=${DEAD}\nnoproxy=site.test\nfetch-retries=0`, "package.json": "{}" },
    script: (url) =>
      `npm install tiny --registry ${url} --no-audit --no-update-notifier >&2 && cat node_modules/tiny/page`,
  },
  "yarn": {
    serve: registry,
    files: {
      ".npmrc": `proxy=${DEAD}\nhttps-proxy=${DEAD}`,
      ".yarnrc": "disable-self-update-check true",
      "package.json": "{}",
    },
    prepare: (home) => cpSync(`${ROOT}node_modules/yarn`, `${home}/yarn`, { recursive: true }),
    script: (url) => `node yarn/bin/yarn.js add tiny --registry ${url} >&2 && cat node_modules/tiny/page`,
  },
  "pip": {
    serve: registry,
    files: { ".config/pip/pip.conf": `[global]\nproxy = ${DEAD}\nretries = 0\ndisable-pip-version-check = true` },
    script: (url) =>
      `/usr/bin/pip index versions tiny -i ${url}simple --trusted-host site.test | grep -q 7.7 && echo ${PAGE}`,
  },
  "git over HTTP": {
    serve: async (t) => ({ port: (await site(t, `${repository(t)}/.git`)).plainPort }),
    files: { ".gitconfig": `[http]\nproxy = ${DEAD}` },
    script: (url) => `git clone -q ${url} clone && cat clone/page`,
  },
  "git over ssh": {
    async serve(t) {
      const { port, key } = await sshServer(t);
      const sshCommand =
        "ssh -F none -i 'my key' -oStrictHostKeyChecking=no -oUserKnownHostsFile=/dev/null -oBatchMode=yes";
      const remote = `ssh://${userInfo().username}@site.test:${port}${repository(t)}`;
      return {
        port,
        files: { "my key": readFileSync(key), ".gitconfig": `[core]\nsshCommand = ${sshCommand}`, remote },
      };
    },
    script: () => "chmod 600 'my key' && git clone -q $(cat remote) clone && cat clone/page",
  },
  "Java": {
    serve: web,
    files: {
      "Get.java":
        "class Get { public static void main(String[] a) throws Exception { new java.net.URL(a[0]).openStream().transferTo(System.out); } }",
    },
    script: (url) => `java -XX:TieredStopAtLevel=1 Get.java ${url}`,
  },
  "gRPC": {
    async serve(t) {
      const server = new grpc.Server();
      server.register(
        "/t/Get",
        (_, reply) => reply(null, PAGE),
        (text) => Buffer.from(text),
        String,
        "unary",
      );
      const port = await new Promise((resolve) =>
        server.bindAsync("127.0.0.1:0", grpc.ServerCredentials.createInsecure(), (_, port) => resolve(port))
      );
      t.defer(() => server.forceShutdown());
      const client = `const grpc = require("@grpc/grpc-js");
        const client = new grpc.Client("site.test:${port}", grpc.credentials.createInsecure());
        client.makeUnaryRequest("/t/Get", Buffer.from, String, "?", (error, text) => (console.log(error ?? text), client.close()));`;
      return { port, files: { "get.cjs": bundled(client) } };
    },
    env: { grpc_proxy: DEAD, no_grpc_proxy: "site.test" },
    script: () => "node get.cjs",
  },
  "Chromium": {
    serve: web,
    script: (url, flags = BROWSER_FLAGS) =>
      `chromium --headless --no-sandbox --disable-gpu --user-data-dir=profile '${flags.join("' '")}' --dump-dom ${url}`,
  },
};

const ONLY_ISOLATED = {
  "Node 20's fetch": {
    serve: web,
    script: (url) => `node -e 'fetch("${url}").then((r) => r.text()).then(console.log)'`,
  },
  "ws": {
    serve: web,
    files: {
      "ws.cjs": bundled(
        `new (require("ws"))(process.argv[2]).on("message", () => (console.log("${PAGE}"), process.exit()))`,
      ),
    },
    script: (url) => `node ws.cjs ${url}`,
  },
  "a raw Python socket": {
    serve: web,
    script: (url) =>
      `/usr/bin/python3 -c 'import socket; s = socket.create_connection(("site.test", ${
        new URL(url).port
      })); s.send(b"GET / HTTP/1.0\\r\\n\\r\\n"); print(s.makefile().read())'`,
  },
  "Chromium told to use no proxy": {
    serve: web,
    script: (url) => BY_VARIABLES.Chromium.script(url, [...BROWSER_FLAGS.slice(0, -1), "--no-proxy-server"]),
  },
};

async function attempt(t, { serve, files, prepare, env, script }, flags) {
  const served = await serve(t);
  const user = await ordinaryUser(t, { ...files, ...served.files });
  prepare?.(user.home);
  const result = await user.run([...flags, ...allowing(served.port)], script(`http://site.test:${served.port}/`), env);
  return { ...result, isRecorded: new RegExp(`^site.test:${served.port} +allowed`, "m").test(result.stderr) };
}

describe("tools under run", () => {
  for (const [name, tool] of Object.entries({ ...BY_VARIABLES, ...ONLY_ISOLATED })) {
    for (const flags of name in BY_VARIABLES ? [[], ["--isolate"]] : [["--isolate"]]) {
      test(`${name} is carried and recorded ${flags.length ? "under --isolate" : "by the variables"}`, async (t) => {
        const { stdout, stderr, isRecorded } = await attempt(t, tool, flags);
        assert(stdout.includes(PAGE) && isRecorded, stdout + stderr);
      }, { timeout: 90_000 });
    }
  }

  for (const [name, tool] of Object.entries(ONLY_ISOLATED).slice(0, 3)) {
    test(`${name} is not bound by the variables, and the closing table says what that means`, async (t) => {
      const { stderr, isRecorded } = await attempt(t, tool, []);
      assertEquals(isRecorded, false);
      assertMatch(stderr, /bound by proxy variables only/);
    });
  }
});
