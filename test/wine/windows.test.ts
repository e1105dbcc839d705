// The one file on Node's Windows build. Under Wine, its standard streams work only as files.

import { closeSync, openSync, readFileSync } from "node:fs";
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import process from "node:process";
import { describe } from "node:test";
import { BUNDLE, cleanEnvironment, fetchWindowsNode } from "../../scripts/runtimes.ts";
import { assertEquals, assertMatch } from "../support/assert.ts";
import { connectHead, digest, noise } from "../support/peer.ts";
import { folder, LOOPBACK_FLAGS } from "../support/processes.ts";
import { dial, echoOrigin, freePort, origin } from "../support/sockets.ts";
import { eventually, test } from "../support/test.ts";

function windows(t) {
  const { path: cwd, write } = folder(t, { "underpass.mjs": readFileSync(BUNDLE) });
  const env = { ...cleanEnvironment(), WINEPREFIX: `${cwd}/wine`, WINEDEBUG: "-all", NODE_SKIP_PLATFORM_CHECK: "1" };
  spawnSync("wine", ["wineboot", "--init"], { env: { ...env, WINEDLLOVERRIDES: "mscoree,mshtml=" }, stdio: "ignore" });
  // That ends the processes of this prefix, and no others.
  t.defer(() => void spawnSync("wineserver", ["-k"], { env }));
  let runs = 0;
  return (args, input = "") => {
    const paths = [input, "", ""].map((content, index) => write(`${++runs}.${index}`, content));
    const stdio = paths.map((path, index) => openSync(path, index === 0 ? "r" : "a"));
    const child = spawn("wine", [fetchWindowsNode(), "underpass.mjs", ...args], { cwd, env, stdio });
    stdio.forEach((descriptor) => closeSync(descriptor));
    const [stdout, stderr] = [1, 2].map((index) => () => readFileSync(paths[index], "utf8"));
    return { stderr, ended: once(child, "exit").then(([status]) => ({ status, stdout: stdout(), stderr: stderr() })) };
  };
}

describe("the one file on Windows's Node, under Wine", () => {
  test("serves a half-closed tunnel, connects, and runs a command", async (t) => {
    const [underpass, port, echo] = [windows(t), await freePort(), await echoOrigin(t)];
    const proxy = underpass(["-p", String(port), ...LOOPBACK_FLAGS]);
    await eventually(() => /listening on/.test(proxy.stderr()));

    const far = await origin(t, {
      serve: (peer) => peer.text().then(() => peer.send(noise(2e6))).then(() => peer.end()),
    });
    const client = await dial(t, port);
    await client.send(`${connectHead(far.target)}question`).then(() => client.end());
    assertEquals([await client.status(), digest(await client.bytes(Infinity)), client.ending], [
      200,
      digest(noise(2e6)),
      "fin",
    ]);

    for (let round = 0; round < 3; round++) {
      const connected = await underpass(["connect", "--proxy", `http://127.0.0.1:${port}`, echo.target], "hi\n").ended;
      assertEquals(connected, { status: 0, stdout: "hi\n", stderr: "" });
    }

    const node = `Z:${fetchWindowsNode()}`;
    const ran = await underpass(
      ["run", ...LOOPBACK_FLAGS, "--", node, "underpass.mjs", "connect", echo.target],
      "inside",
    ).ended;
    assertEquals([ran.status, ran.stdout], [0, "inside"], ran.stderr);
    assertMatch(ran.stderr, /^127.0.0.1:\d+ +allowed +1 +6 B +6 B/m);
  }, { timeout: 180_000, skip: process.arch !== "x64" });
});
