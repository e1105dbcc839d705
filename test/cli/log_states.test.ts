// No state of the log, and no pause of the process, harms the proxy.

import { execFileSync } from "node:child_process";
import { closeSync, constants, openSync, readFileSync, readSync } from "node:fs";
import { describe } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { assertEquals, assertMatch } from "../support/assert.ts";
import { connectHead } from "../support/peer.ts";
import { cli, execute, folder, LINUX_ONLY, LOOPBACK_FLAGS, POSIX_ONLY, serving } from "../support/processes.ts";
import { echoOrigin } from "../support/sockets.ts";
import { eventually, test } from "../support/test.ts";

describe("a server in a bad spot", { concurrency: true }, () => {
  test("serves on after SIGHUP when its FIFO's reader has left, and logs again for the next", async (t) => {
    const fifo = `${folder(t).path}/fifo`;
    execFileSync("mkfifo", [fifo]);
    const read = () => openSync(fifo, constants.O_RDONLY | constants.O_NONBLOCK);
    const first = read();
    const proxy = await serving(t, ["--log-file", fifo, "--allow", "b.test"]);
    closeSync(first);
    proxy.child.kill("SIGHUP");
    await proxy.says(/: reloaded/);
    assertEquals(await proxy.status(connectHead("lost.test:443")), 403);
    await proxy.says(/records are being lost/);
    const second = read();
    t.defer(() => closeSync(second));
    assertEquals(await proxy.status(connectHead("kept.test:443")), 403);
    await proxy.says(/takes records again/);
    const buffer = new Uint8Array(1000);
    assertEquals(JSON.parse(new TextDecoder().decode(buffer.subarray(0, readSync(second, buffer)))).host, "kept.test");
  }, POSIX_ONLY);

  test("says at once that the log cannot grow, and glues no record to a torn one", async (t) => {
    const log = `${folder(t).path}/log`;
    const command = ["sh", "-c", 'trap "" XFSZ; exec "$@"', "sh", ...cli([])];
    const proxy = await serving(t, ["--log-file", log, "--allow", "b.test"], { command });
    const limit = (bytes) => execFileSync("prlimit", [`--pid=${proxy.child.pid}`, `--fsize=${bytes}:`]);
    limit(100);
    await proxy.status(connectHead("torn.test:443"));
    await proxy.says(/records are being lost: cannot write /);
    limit("unlimited");
    await proxy.status(connectHead("whole.test:443"));
    await proxy.says(/takes records again/);
    const [torn, whole] = readFileSync(log, "utf8").split("\n");
    assertEquals([torn.length, JSON.parse(whole).host], [100, "whole.test"]);
  }, LINUX_ONLY);

  test("keeps a tunnel whose data waited while the process was stopped beyond --idle-timeout", async (t) => {
    const proxy = await serving(t, [...LOOPBACK_FLAGS, "--idle-timeout", "1s"]);
    const [client] = await proxy.tunnel(await echoOrigin(t));
    proxy.child.kill("SIGSTOP");
    await eventually(() => / T /.test(readFileSync(`/proc/${proxy.child.pid}/stat`, "utf8")));
    await client.send("waiting");
    // The pause is what is tested.
    await sleep(1500);
    proxy.child.kill("SIGCONT");
    assertEquals(await client.text(7), "waiting");
  }, LINUX_ONLY);

  test("warns of a user's section that the password file has no user for", async (t) => {
    const config = folder(t).write("c.toml", '[users.anne]\ndeny = ["a.test"]\n[users.ann]\ndeny = ["b.test"]');
    const { stderr } = await execute(
      t,
      cli(["--check", "--config", config, "--htpasswd", "test/stored/v1/passwords.txt"]),
    );
    assertMatch(
      stderr,
      /^underpass: warning: \[users.anne\] applies to nobody.*did you mean "ann"\?\nunderpass: the settings/,
    );
  });
});
