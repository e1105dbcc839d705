// The core on a runtime that has none of Node's, Deno's or Bun's sockets.

import { once } from "node:events";
import { readFileSync } from "node:fs";
import { describe } from "node:test";
import { buildSync } from "esbuild";
import workerd from "workerd";
import WebSocket, { createWebSocketStream } from "ws";
import { ROOT } from "../../scripts/runtimes.ts";
import { assertEquals } from "../support/assert.ts";
import { basic, connectHead, digest, noise } from "../support/peer.ts";
import { accepting, start } from "../support/processes.ts";
import { echoOrigin, freePort, peerOver } from "../support/sockets.ts";
import { test } from "../support/test.ts";
import { pack, projectWith, SLOW } from "./support.ts";

describe("the core in workerd", () => {
  test("runs the manual's worker, with one proxy that keeps time for each of several WebSockets", async (t) => {
    const { path: cwd, write } = await projectWith(t, (await pack(t)).tarball);
    const [source] = /(?<=```js\n)import .*cloudflare:sockets[^]*?(?=```)/.exec(
      readFileSync(`${ROOT}docs/guides/embedding.md`, "utf8"),
    );
    buildSync({
      entryPoints: [write("source.js", source)],
      outfile: `${cwd}/worker.js`,
      bundle: true,
      format: "esm",
      external: ["cloudflare:*", "node:dns/promises"],
    });
    const [{ target }, port] = [await echoOrigin(t), await freePort()];
    const variables = { ALLOW: target, LOGIN: "ann:x", IDLE_TIMEOUT: "5s" };
    const config = `using Workerd = import "/workerd/workerd.capnp";
      const config :Workerd.Config = (
        services = [
          (name = "main", worker = (
            modules = [(name = "worker", esModule = embed "worker.js")],
            compatibilityDate = "2025-10-01", compatibilityFlags = ["nodejs_compat"],
            bindings = [${Object.entries(variables).map(([name, text]) => `(name = "${name}", text = "${text}")`)}])),
          (name = "internet", network = (allow = ["local"])),
        ],
        sockets = [(name = "http", address = "127.0.0.1:${port}", http = (), service = "main")]);`;
    const running = start(t, [workerd.default ?? workerd, "serve", write("config.capnp", config)], { cwd });
    await Promise.race([accepting(t, port), running.says(/$never/)]);

    async function ask(asked) {
      const socket = new WebSocket(`ws://127.0.0.1:${port}`);
      t.defer(() => socket.terminate());
      await once(socket, "open");
      const peer = peerOver(createWebSocketStream(socket));
      peer.send(connectHead(asked, basic("ann:x")));
      return Object.assign(peer, { answered: await peer.status(), webSocket: socket });
    }
    assertEquals((await ask("127.0.0.1:1")).answered, 403);
    const [first, second] = [await ask(target), await ask(target)];
    for (const peer of [first, second]) {
      peer.send(noise(500_000));
      assertEquals([peer.answered, digest(await peer.bytes(500_000))], [200, digest(noise(500_000))]);
    }
    // The first request's end must not take the second's timer with it.
    first.webSocket.terminate();
    assertEquals((await once(second.webSocket, "close"))[0], 1011);
  }, { timeout: SLOW.timeout / 4 });
});
