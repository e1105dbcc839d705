import { Buffer } from "node:buffer";
import { assertEquals, assertMatch, assertNotMatch, assertRejects } from "../support/assert.ts";
import { companyProxy } from "../support/ntlm.ts";
import { connectHead, noise } from "../support/peer.ts";

const BASIC = 'Basic realm="a, NTLM b", charset="UTF-8"';
const methodsOf = ({ heads }) => heads.map((head) => head.split(" ")[0]);
const statusesOf = (proxy, hosts) => Promise.all(hosts.map((host) => proxy.status(connectHead(`${host}:443`))));
const sites = (count) => Array.from({ length: count }, (_, index) => `s${index}.test`);

export function upstreamLogins(test) {
  test("logs in with NTLM for a tunnel, and sends early data once", async (world) => {
    const company = await companyProxy(world);
    for (const login of ["CORP\\ann:right", "ann@corp.test:right"]) {
      const options = { proxy: company.as(login), upstreamAuth: "ntlm", earlyData: Buffer.from("early") };
      for (const target of ["a.test:443", "open.test:443"]) {
        const tunnel = await world.connect(target, options);
        await tunnel.end();
        assertEquals(await tunnel.text(), "early");
      }
    }
    assertNotMatch(company.heads.join(), /Basic/);
    assertMatch(company.heads[0], /^User-Agent: Underpass\r$/m);
  });

  test("logs in with NTLM ahead of a plain request, once for its connection", async (world) => {
    const company = await companyProxy(world);
    const proxy = await world.proxy({ upstream: company.as("ann:right"), upstreamAuth: "ntlm" });
    const client = await proxy.open();
    for (const [host, size] of [["a.test", 2e6], ["a.test", 1], ["open.test", 2]]) {
      client.send(`POST http://${host}/ HTTP/1.1\r\nContent-Length: ${size}\r\n\r\n`);
      client.send(noise(size));
      assertMatch(await client.head(), new RegExp(`^Got: ${size}\r$`, "m"));
    }
    assertEquals(methodsOf(company), ["HEAD", "POST", "POST", "HEAD", "POST"]);
  });

  test("names the scheme that is offered, and then keeps Basic back", async (world) => {
    const company = await companyProxy(world, { offers: "Negotiate, NTLM" });
    const proxy = await world.proxy({ upstream: company.as("ann:right") });
    for (const [host, status] of [["a.test", 502], ["b.test", 502], ["open.test", 200]]) {
      assertEquals(await proxy.status(connectHead(`${host}:443`, "User-Agent: tool/1")), status);
    }
    for (const { reason } of [await proxy.records.next(), await proxy.records.next()]) {
      assertMatch(reason, /offers Negotiate, NTLM; use --upstream-auth ntlm or --upstream-auth negotiate$/);
    }
    assertEquals(company.heads.map((head) => /Basic/.test(head)), [true, false, false]);
    assertMatch(company.heads[0], /^User-Agent: tool\/1\r$/m);
  });

  for (const [upstreamAuth, offers] of [["ntlm", "NTLM"], ["basic", BASIC]]) {
    test(`fails at most two ${upstreamAuth} logins with a wrong password, until a reload`, async (world) => {
      const company = await companyProxy(world, { offers });
      const proxy = await world.proxy({ upstream: company.as("ann:wrong-password"), upstreamAuth });
      const plain = sites(10).map((host) => proxy.status(`GET http://${host}/ HTTP/1.1\r\n\r\n`));
      assertEquals(new Set([...await statusesOf(proxy, sites(20)), ...await Promise.all(plain)]), new Set([502]));
      assertEquals([company.failedLogins, await statusesOf(proxy, ["open.test"])], [2, [200]]);
      await proxy.records.until((all) => all.length === 30);
      assertEquals(proxy.records.all.filter(({ reason }) => /not tried here for 10 minutes/.test(reason)).length, 28);
      assertNotMatch(JSON.stringify(proxy.records.all), /wrong-password|TlRMTVNT|YW5uO/);
      company.password = "wrong-password";
      proxy.update({});
      assertEquals(await statusesOf(proxy, ["s0.test"]), [200]);
    });

    test(`holds no other site up for forbidden ones, with ${upstreamAuth}`, async (world) => {
      const company = await companyProxy(world, { offers });
      const proxy = await world.proxy({ upstream: company.as("ann:right"), upstreamAuth });
      for (
        const hosts of [
          ["forbidden.test"],
          ["a.test"],
          ["forbidden1.test", "forbidden2.test", "forbidden3.test"],
          sites(3),
        ]
      ) {
        assertEquals(await statusesOf(proxy, hosts), hosts.map((host) => /forbidden/.test(host) ? 502 : 200));
      }
    });
  }

  test("refuses settings that cannot log in", async (world) => {
    const start = async (options) => await world.proxy({ upstream: "127.0.0.1:1", ...options });
    await assertRejects(start({ upstreamAuth: "ntlm" }), /ntlm needs a login/);
    await assertRejects(start({ upstreamAuth: "digest" }), /basic, ntlm or negotiate/);
    await assertRejects(start({ upstreamAuth: "negotiate" }), /npm install kerberos|a network with negotiate/);
  });

  test("goes direct only while the upstream cannot be reached, and under the guard", async (world) => {
    const [origin, dead] = [await world.origin(), `127.0.0.1:${await world.deadPort()}`];
    const away = await world.proxy({
      upstream: [dead, "direct://"],
      resolve: "in.test=127.0.0.2",
      allowPrivate: "127.0.0.1",
    });
    await away.tunnel(origin);
    assertEquals([away.tunnels()[0].address, away.tunnels()[0].upstream], ["127.0.0.1", undefined]);
    assertEquals(await away.status(connectHead(`in.test:${origin.port}`)), 403);

    for (const answer of ["HTTP/1.1 403 No\r\n\r\n", ""]) {
      const office = await world.origin({
        serve: (peer) => peer.head().then(() => peer.send(answer)).then(() => peer.end()),
      });
      const proxy = await world.proxy({ upstream: [dead, office.url, "direct://"] });
      for (let round = 0; round < 3; round++) assertEquals(await proxy.status(connectHead(origin.target)), 502);
    }
    assertEquals(origin.peers.all.length, 1);
  });
}
