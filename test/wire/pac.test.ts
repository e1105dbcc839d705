// PAC scripts in the real sandbox. The network is in memory, so any address may be named.

import { describe } from "node:test";
import { loadPac } from "../../adapters/pac/sandbox.ts";
import { assertEquals, assertMatch, assertRejects } from "../support/assert.ts";
import { MICROSOFT, NAMES, NETSCAPE, scriptOf } from "../support/pac_samples.ts";
import { connectHead } from "../support/peer.ts";
import { test } from "../support/test.ts";
import { memoryWorld } from "../support/world.ts";

const surroundings = () => ({
  lookUp: (name) => Promise.resolve(NAMES[name] ? [NAMES[name]] : []),
  signal: new AbortController().signal,
});

describe("a PAC script", () => {
  test("has Netscape's helpers and Microsoft's", async (t) => {
    const samples = [...NETSCAPE, ...MICROSOFT];
    const script = await loadPac(scriptOf(samples), surroundings());
    t.defer(() => script.close());
    const results = (await script.findProxy("https://a.test/", "a.test", surroundings())).split("|");
    assertEquals(samples.map(([call], index) => [call, results[index]]), samples);
  });

  test("reaches nothing of the process, and works on after each limit", async (t) => {
    const script = await loadPac(
      `const office = dnsResolve("in.test");
      function FindProxyForURLEx(url, host) {
        if (host === "loop") for (;;) try { for (;;); } catch {}
        if (host === "memory") for (const all = [];;) all.push(new ArrayBuffer(2 ** 24));
        if (host === "lookups") for (let i = 0;; i++) dnsResolve("n" + i);
        if (host === "long") return "x".repeat(5000);
        return [office, ...["process", "require", "fetch", "Deno", "Bun", "std", "os"].filter((name) =>
          dnsResolve.constructor("return typeof " + name)() !== "undefined")].join();
      }`,
      surroundings(),
    );
    t.defer(() => script.close());
    const limits = {
      loop: /ran for more than 1000 ms/,
      memory: /out of memory/,
      lookups: /more than 16 names/,
      long: /too long/,
    };
    for (const [host, message] of Object.entries(limits)) {
      await assertRejects(script.findProxy("", host, surroundings()), message);
      assertEquals(await script.findProxy("", "", surroundings()), "10.1.2.3");
    }
    await assertRejects(loadPac("<html>", surroundings()), /SyntaxError/);
    await assertRejects(loadPac("var a", surroundings()), /no function FindProxyForURL/);
  });

  test("is asked only about what the rules allow, and its DIRECT is guarded", async (t) => {
    const world = memoryWorld(t);
    const office = world.origin({ serve: (peer) => peer.send("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n") });
    const site = world.origin({ address: "1.1.1.1", port: 443 });
    world.network.loadPac = loadPac;
    for (const [name, address] of [["in.test", "10.0.0.1"], ["near.test", "1.1.1.1"], ["no.test", "1.1.1.1"]]) {
      world.network.names.set(name, [address]);
    }
    const text = `function FindProxyForURL(url, host) {
      if (host === "throws.test") throw new Error("line\\nbreak");
      if (host === "odd.test") return "PORXY a:1; DIRECT";
      if (url === "http://far.test:8080/a?b" || url === "https://far.test/") return "PROXY 127.0.0.1:1;PROXY ${office.target}";
      return isResolvable(host) ? "DIRECT" : "";
    }`;
    const proxy = world.proxy({ pac: { name: "a.pac", text }, deny: "no.test", allowPort: "*" }, {});
    const statuses = [await proxy.status("GET http://far.test:8080/a?b HTTP/1.1\r\n\r\n")];
    for (const host of ["far", "near", "in", "no", "throws", "odd", "unknown"]) {
      statuses.push(await proxy.status(connectHead(`${host}.test:443`)));
    }
    assertEquals(statuses, [200, 200, 200, 403, 403, 502, 502, 502]);
    assertEquals([office.peers.all.length, site.peers.all.length], [2, 1]);
    assertEquals(world.network.lookups, ["near.test", "in.test", "unknown.test"]);
    const reasonFor = async (host) => (await proxy.records.find((record) => record.host === `${host}.test`)).reason;
    assertEquals(await reasonFor("throws"), "the PAC script failed; Error: line\\u000abreak");
    assertMatch(await reasonFor("odd"), /it answered "PORXY a:1", which is not like/);
    assertMatch(await reasonFor("unknown"), /its answer is empty/);
  });
});
