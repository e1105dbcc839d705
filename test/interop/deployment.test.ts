// What the manual shows for operators, as far as one machine can run it.

import { readFileSync } from "node:fs";
import process from "node:process";
import { describe } from "node:test";
import { BINARIES, ROOT } from "../../scripts/runtimes.ts";
import { assertEquals } from "../support/assert.ts";
import { cli, execute, folder, LOOPBACK_FLAGS, RUNTIME, serving } from "../support/processes.ts";
import { origin } from "../support/sockets.ts";
import { test } from "../support/test.ts";

const ONCE = { skip: RUNTIME !== "deno" };
const AS_ROOT = { skip: ONCE.skip || process.getuid() !== 0 };
const OWN_NETWORK = ["bwrap", "--dev-bind", "/", "/", "--unshare-net", "--unshare-pid", "--die-with-parent"];

function block(page, language) {
  return new RegExp(`^\`\`\`${language}\n([^]*?)^\`\`\``, "m").exec(readFileSync(`${ROOT}docs/${page}`, "utf8"))[1];
}

describe("deployment", () => {
  test("the systemd unit verifies", async (t) => {
    const { write } = folder(t);
    const unit = write("underpass@9091.service", readFileSync(`${ROOT}deploy/underpass@.service`));
    const { status, stderr } = await execute(t, ["systemd-analyze", "verify", unit]);
    assertEquals([status, stderr], [0, ""]);
  }, ONCE);

  test("the image takes a command or a port, and has written its records when Docker would kill it", async (t) => {
    const dockerfile = readFileSync(`${ROOT}deploy/Dockerfile`, "utf8");
    const env = Object.fromEntries(/^ENV (.*)/m.exec(dockerfile)[1].split(" ").map((pair) => pair.split("=")));
    const command = cli(JSON.parse(/^ENTRYPOINT (.*)/m.exec(dockerfile)[1]).slice(2));
    assertEquals((await execute(t, [...command, "explain", "a.test:443"], { env })).status, 0);
    assertEquals((await execute(t, command, { env })).status, 2);
    const proxy = await serving(t, LOOPBACK_FLAGS, { command, env });
    const [client] = await proxy.tunnel(await origin(t));
    proxy.child.kill("SIGTERM");
    const killing = setTimeout(() => proxy.child.kill("SIGKILL"), 10_000);
    t.defer(() => clearTimeout(killing));
    assertEquals([await client.text(), client.ending, (await proxy.ended).status], ["", "reset", 0]);
    assertEquals((await proxy.nextRecord()).error, "connection_terminated");
  }, { skip: RUNTIME !== "node24" });

  test("the HAProxy config is valid", async (t) => {
    const config = folder(t).write("haproxy.cfg", block("guides/egress-proxy.md", "haproxy"));
    assertEquals((await execute(t, ["haproxy", "-c", "-f", config])).status, 0);
  }, ONCE);

  test("the nftables rules let a user reach its own servers and the proxy, but no resolver", async (t) => {
    const rules = folder(t).write("rules.nft", block("guides/egress-proxy.md", "nft").replaceAll("agent", "nobody"));
    const script = `nft -f ${rules}
      as_user="setpriv --reuid 65534"
      nc -lk 127.0.0.1 3128 & nc -lk 127.0.0.1 53 & $as_user nc -lk 127.0.0.1 8000 &
      for port in 3128 53 8000; do
        until nc -z 127.0.0.1 $port; do sleep 0.02; done
        $as_user nc -zw1 127.0.0.1 $port && echo yes || echo no
      done`;
    assertEquals((await execute(t, [...OWN_NETWORK, "sh", "-c", script])).stdout, "yes\nno\nyes\n");
  }, AS_ROOT);

  test("Deno knows its own addresses where any address can be bound", async (t) => {
    // This only binds. Nothing is sent to either address.
    const script = `import { deno } from "${ROOT}adapters/deno/runtime.ts";
      const listener = await deno.listen({ address: "0.0.0.0", port: 0 }, () => {});
      console.log(deno.isLocal("127.0.0.1"), deno.isLocal("192.0.2.1"));
      listener.close();`;
    const shell = 'echo 1 > /proc/sys/net/ipv4/ip_nonlocal_bind && exec "$0" run --allow-net -';
    const { stdout } = await execute(t, [...OWN_NETWORK, "sh", "-c", shell, BINARIES.deno], {
      input: script,
      cwd: ROOT,
    });
    assertEquals(stdout, "true false\n");
  }, AS_ROOT);
});
