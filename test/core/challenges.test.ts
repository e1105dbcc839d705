// Logins and failover in memory, on the real clock.

import { describe } from "node:test";
import { ProxyError } from "../../core/errors.ts";
import { assertEquals, assertMatch } from "../support/assert.ts";
import { companyProxy } from "../support/company_proxy.ts";
import { connectHead, digest, noise } from "../support/peer.ts";
import { test } from "../support/test.ts";
import { memoryWorld } from "../support/world.ts";

const ask = (proxy, host) => proxy.status(connectHead(`${host}:443`));

describe("a proxy with an upstream", () => {
  const next = (challenge) => Promise.resolve(atob(challenge) === "go on" ? { token: btoa("ann:right") } : undefined);

  test("gives Negotiate the rounds that the system asks for, also with large content", async (t) => {
    const world = memoryWorld(t);
    const company = await companyProxy(world, { offers: "Negotiate, NTLM" });
    world.network.negotiate = () => Promise.resolve({ token: btoa("hello"), next });
    const proxy = world.proxy({ upstream: company.url, upstreamAuth: "auto" });
    assertEquals(await ask(proxy, "a.test"), 200);
    const client = await proxy.send("PUT http://a.test/ HTTP/1.1\r\nContent-Length: 9000000\r\n\r\n");
    client.send(noise(9e6));
    assertEquals([await client.status(), company.carried], [200, [`PUT ${digest(noise(9e6))}`]]);
  });

  test("goes on to the next scheme if there is no ticket or it is refused, and stops a login that never ends", async (t) => {
    const world = memoryWorld(t);
    const company = await companyProxy(world, { offers: "Negotiate, NTLM" });
    const endless = { token: btoa("hello"), next: () => Promise.resolve(endless) };
    for (
      const [token, status, rounds] of [[undefined, 200, 3], [btoa("for another name"), 200, 4], [endless, 502, 10]]
    ) {
      world.network.negotiate = () => token ? Promise.resolve(token) : Promise.reject(new Error("run kinit"));
      const proxy = world.proxy({ upstream: company.as("ann:right"), upstreamAuth: "auto" });
      assertEquals([await ask(proxy, "a.test"), company.heads.splice(0).length], [status, rounds]);
    }
  });

  test("counts a SOCKS5 upstream's refusals too", async (t) => {
    const world = memoryWorld(t);
    const socks = world.proxy({ socks: true, user: "ann:right" });
    const proxy = world.proxy({ upstream: socks.url.replace("http", "socks5"), upstreamUser: "ann:wrong" });
    for (let round = 0; round < 5; round++) assertEquals(await ask(proxy, "a.test"), 502);
    assertEquals(socks.records.all.filter(({ status }) => status === 407).length, 2);
  });

  test("takes its own lack of descriptors for no outage", async (t) => {
    const world = memoryWorld(t);
    const [office, site] = [await companyProxy(world), world.origin({ address: "1.1.1.1", port: 443 })];
    world.network.names.set("open.test", ["1.1.1.1"]).set(
      "p.test",
      () => Promise.reject(new ProxyError("connection_limit_reached", "none")),
    );
    const proxy = world.proxy({ upstream: [`p.test:${office.port}`, "direct://"] });
    assertEquals(await ask(proxy, "open.test"), 503);
    world.network.names.set("p.test", ["127.0.0.1"]);
    assertEquals([await ask(proxy, "open.test"), office.heads.length, site.peers.all], [200, 1, []]);
  });

  test("leaves one login at its gateway when another is dropped there", async (t) => {
    const world = memoryWorld(t);
    const serve = async (peer) =>
      (await peer.head()).includes(btoa("bad:x")) ? peer.close() : peer.send("HTTP/1.1 200 OK\r\n\r\n");
    const [gateway, spare] = [world.origin({ serve }), world.origin({ serve })];
    const proxy = world.proxy({
      decide: ({ host }) => ({ upstream: [`${host.split(".")[1]}:x@${gateway.target}`, spare.url] }),
    });
    for (const host of ["a.bad.test", "b.bad.test", "c.bad.test", "a.good.test"]) {
      assertEquals(await ask(proxy, host), 200);
    }
    assertEquals([proxy.tunnels().at(-1).upstream, gateway.peers.all.length], [gateway.url, 3]);
  });

  test("sends the network's token for Negotiate, and its reason if it has none", async (t) => {
    const world = memoryWorld(t);
    const company = await companyProxy(world, { offers: "Negotiate" });
    world.network.negotiate = (service) =>
      service === "HTTP/p.test" ? Promise.resolve(btoa("ticket:right")) : Promise.reject(new Error("run kinit"));
    const proxy = world.proxy({ upstream: company.as("ann:right"), upstreamAuth: "negotiate" });
    assertEquals(await ask(proxy, "a.test"), 502);
    assertMatch((await proxy.records.next()).reason, /it offers Negotiate; run kinit$/);
    proxy.update({ upstreamSpn: "HTTP@p.test" });
    assertEquals(await ask(proxy, "a.test"), 200);
  });
});
