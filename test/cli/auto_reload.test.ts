import { appendFileSync, renameSync, symlinkSync } from "node:fs";
import { describe } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { assertEquals } from "../support/assert.ts";
import { basic, connectHead } from "../support/peer.ts";
import { folder, LOOPBACK_FLAGS, serving } from "../support/processes.ts";
import { origin } from "../support/sockets.ts";
import { test } from "../support/test.ts";

async function reloading(t, flags) {
  const [{ target }, proxy] = [await origin(t), await serving(t, [...LOOPBACK_FLAGS, "--auto-reload", ...flags])];
  const said = (pattern) => proxy.lines.stderr.all.filter((line) => pattern.test(line)).length;
  return {
    status: (...fields) => proxy.status(connectHead(target, ...fields)),
    said,
    says: (pattern, times = 1) => proxy.lines.stderr.until(() => said(pattern) === times),
  };
}

describe("--auto-reload", { concurrency: true }, () => {
  test("follows a swapped link, and keeps the old settings while a file is broken", async (t) => {
    const { path, write } = folder(t, { "..1/c.toml": 'deny = "127.0.0.1"\nisolate = true', "..2/c.toml": "deny = [" });
    symlinkSync("..1", `${path}/..data`);
    symlinkSync("..data/c.toml", `${path}/c.toml`);
    const { status, says } = await reloading(t, ["--config", `${path}/c.toml`]);
    symlinkSync("..2", `${path}/..next`);
    renameSync(`${path}/..next`, `${path}/..data`);
    await says(/not reloaded/);
    assertEquals(await status(), 403);
    renameSync(write("edited", ""), `${path}/..2/c.toml`);
    await says(/: reloaded/);
    assertEquals(await status(), 200);
  });

  test("applies a user's changed list while another list keeps changing", async (t) => {
    const { write } = folder(t, { "busy.txt": "", "ann.txt": "" });
    const config = write("c.toml", 'deny-file = "busy.txt"\n[users.ann]\npassword = "x"\ndeny-file = "ann.txt"');
    const { status, says } = await reloading(t, ["--config", config]);
    const timer = setInterval(() => write("busy.txt", `${Math.random()}.test\n`), 300);
    t.defer(() => clearInterval(timer));
    assertEquals(await status(basic("ann:x")), 200);
    write("ann.txt", "127.0.0.1\n");
    await says(/: reloaded/);
    assertEquals(await status(basic("ann:x")), 403);
  });

  test("does not apply a list that is half written", async (t) => {
    const { write } = folder(t);
    const list = write("deny.txt", "127.0.0.1\n");
    const { status, said, says } = await reloading(t, ["--deny-file", list]);
    write("deny.txt", "");
    // A slow writer is what is tested.
    for (let line = 0; line < 12; line++) {
      appendFileSync(list, `host${line}.test\n`);
      await sleep(200);
      assertEquals(await status(), 403);
    }
    appendFileSync(list, "127.0.0.1\n");
    await says(/: reloaded/);
    assertEquals([await status(), said(/: 13 rules/)], [403, 1]);
  });
});
