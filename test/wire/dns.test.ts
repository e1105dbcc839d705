import { describe } from "node:test";
import { assertEquals, assertMatch } from "../support/assert.ts";
import { dnsServer } from "../support/dns_server.ts";
import { connectHead } from "../support/peer.ts";
import { socketWorld } from "../support/socket_world.ts";
import { test } from "../support/test.ts";

const HERE = ["127.0.0.1"];

/** A proxy that asks these servers, and a way to ask it for a tunnel by name. */
async function asking(t, servers, options = {}) {
  const world = socketWorld(t);
  const { port } = await world.origin();
  const proxy = await world.proxy({ dns: servers.map(({ address }) => address), ...options });
  return { proxy, status: (name) => proxy.status(connectHead(`${name}:${port}`)) };
}

/** A slow server is what is being tested. */
const late = (addresses) => new Promise((resolve) => setTimeout(resolve, 200, addresses));

describe("DNS servers", () => {
  test("uses an address that comes long after the other family's, and remembers both", async (t) => {
    const dns = await dnsServer(t, { "a.test": (type) => type === "A" ? late(HERE) : ["::1"] });
    const { status } = await asking(t, [dns]);
    assertEquals([await status("a.test"), await status("a.test"), dns.questions.all], [200, 200, ["a.test"]]);
  });

  test("vets a late address like any other, and waits for it before it refuses", async (t) => {
    const dns = await dnsServer(t, { "a.test": (type) => type === "A" ? late(HERE) : ["::1"] });
    for (const [allowPrivate, expected] of [["::1", 502], ["127.0.0.1", 200], [[], 403]]) {
      assertEquals(await (await asking(t, [dns], { allowPrivate })).status("a.test"), expected);
    }
  });

  test("goes on without a family that fails or never answers, and remembers no half answer", async (t) => {
    const half = (other) => (type) => type === "A" ? HERE : other;
    const dns = await dnsServer(t, { "a.test": half("SERVFAIL"), "b.test": half("silent") });
    const { status } = await asking(t, [dns]);
    assertEquals([await status("a.test"), await status("a.test"), await status("b.test")], [200, 200, 200]);
    assertEquals(dns.questions.all, ["a.test", "a.test", "b.test"]);
  });

  test("asks the second server when the first fails or says nothing, but not when it says no", async (t) => {
    const first = await dnsServer(t, { "a.test": "SERVFAIL", "b.test": "REFUSED", "c.test": "silent" });
    const second = await dnsServer(t, Object.fromEntries([..."abcd"].map((name) => [`${name}.test`, HERE])));
    const { status } = await asking(t, [first, second]);
    assertEquals(await Promise.all([..."abcd"].map((name) => status(`${name}.test`))), [200, 200, 200, 502]);
  });

  test("asks the second server after a referral, and takes only the records of the name's own chain", async (t) => {
    const a = (name, more = {}) => ({ name, type: "A", data: "127.0.0.1", ...more });
    const first = await dnsServer(t, {
      "referred.test": { answers: [], authorities: [{ name: "test", type: "NS", data: "ns.test" }] },
      "alias.test": { answers: [a("Real.test"), { name: "alias.test", type: "CNAME", data: "real.test" }] },
      "other.test": { answers: [a("real.test")] },
      "class.test": { answers: [a("class.test", { class: "CH" })] },
      "gone.test": { answers: [a("gone.test")], flags: 3 },
    });
    const { status } = await asking(t, [first, await dnsServer(t, { "referred.test": HERE })]);
    const names = ["referred", "alias", "other", "class", "gone"];
    assertEquals(await Promise.all(names.map((name) => status(`${name}.test`))), [200, 200, 502, 502, 502]);
  });

  test("names what the last server said", async (t) => {
    const { proxy, status } = await asking(t, [await dnsServer(t, { "a.test": "SERVFAIL" })]);
    assertEquals(await status("a.test"), 502);
    assertMatch((await proxy.records.next()).reason, /said SERVFAIL/);
  });

  test("asks again over TCP for an answer that was truncated", async (t) => {
    const { status } = await asking(t, [await dnsServer(t, { "a.test": HERE }, { tcpOnly: true })]);
    assertEquals(await status("a.test"), 200);
  });

  test("looks up a name with an underscore, and none below localhost", async (t) => {
    const dns = await dnsServer(t, { "a_b.test": HERE });
    const { proxy, status } = await asking(t, [dns]);
    assertEquals([await status("a_b.test"), await status("app.localhost")], [200, 200]);
    proxy.update({ allowPrivate: undefined });
    assertEquals([await status("app.localhost"), dns.questions.all], [403, ["a_b.test"]]);
  });
});
