import { Buffer } from "node:buffer";
import { assertEquals, assertMatch, assertNotMatch, assertRejects } from "../support/assert.ts";
import { BASIC, companyProxy, DIGEST } from "../support/company_proxy.ts";
import { connectHead, digest, noise } from "../support/peer.ts";

const SCHEMES = [["ntlm", "NTLM"], ["basic", BASIC], ["digest", DIGEST]];
const methodsOf = ({ heads }) => heads.map((head) => head.split(" ")[0]);
const statusesOf = (proxy, hosts) => Promise.all(hosts.map((host) => proxy.status(connectHead(`${host}:443`))));
const sites = (count) => Array.from({ length: count }, (_, index) => `s${index}.test`);

export function upstreamLogins(test) {
  test("logs in with NTLM for a tunnel, and sends early data once", async (world) => {
    const company = await companyProxy(world);
    for (const login of ["CORP\\ann:right", "CORP/ann:right", "ann@corp.test:right"]) {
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

  test("opens a plain request with its own method, and has it carried out once with its own content", async (world) => {
    const manners = [{}, { readsFirst: true }, { forgets: true, pageForHead: true }, { frees: "GET", nonceUses: 1 }];
    for (const [offers, manner] of ["NTLM", DIGEST].flatMap((offers) => manners.map((manner) => [offers, manner]))) {
      const company = await companyProxy(world, { offers, manner });
      const proxy = await world.proxy({ upstream: company.url, upstreamUser: "ann:right", upstreamAuth: "auto" });
      const client = await proxy.open();
      const requests = [
        ["HEAD", "a", 0],
        ["GET", "a", 0],
        ["POST", "a", 1],
        ["PUT", "b", manner.readsFirst ? 3e4 : 2e5],
        ["POST", "open", 2],
        [
          "HEAD",
          "c",
          0,
        ],
      ];
      for (const [method, site, size] of requests) {
        client.send(`${method} http://${site}.test/ HTTP/1.1\r\nContent-Length: ${size}\r\n\r\n`);
        client.send(noise(size));
        assertEquals(await client.status(), 200);
      }
      assertEquals(company.carried, requests.map(([method, , size]) => `${method} ${digest(noise(size))}`));
      assertEquals(
        methodsOf(company).filter((method, i, all) => method !== all[i - 1]),
        requests.map(([method]) => method),
      );
      await proxy.records.until((all) => all.length === requests.length);
      assertEquals(proxy.records.all.map(({ bytesUp }) => bytesUp), requests.map(([, , size]) => size));
    }
  });

  test("logs in for large content, with a length, in chunks or after Expect, whenever the challenge comes", async (world) => {
    const [body, length, chunked] = [noise(6e6), "Content-Length: 6000000", "Transfer-Encoding: chunked"];
    for (
      const [offers, field, manner] of [
        ["NTLM", length],
        [DIGEST, chunked],
        ["NTLM", `${length}\r\nExpect: 100-continue`],
        ["NTLM", chunked, { readsFirst: true }],
        [DIGEST, length, { readsFirst: true }],
      ]
    ) {
      const company = await companyProxy(world, { offers, manner });
      const proxy = await world.proxy({ upstream: company.as("ann:right"), upstreamAuth: "auto" });
      const client = await proxy.send(`POST http://a.test/ HTTP/1.1\r\n${field}\r\n\r\n`);
      if (field.includes("Expect")) assertEquals(await client.status(), 100);
      for (const part of field.includes("chunked") ? ["5b8d80\r\n", body, "\r\n0\r\n\r\n"] : [body]) client.send(part);
      assertEquals([await client.status(), company.carried], [200, [`POST ${digest(body)}`]]);
    }
  });

  test("takes the strongest scheme that it can answer, and later pays no round for the choice", async (world) => {
    for (
      const [offers, rounds] of [[`${BASIC}, ${DIGEST}, NTLM`, ["NTLM", "NTLM"]], [`${BASIC}, ${DIGEST}`, ["Digest"]]]
    ) {
      const company = await companyProxy(world, { offers });
      const proxy = await world.proxy({ upstream: company.url, upstreamUser: "ann:right", upstreamAuth: "auto" });
      for (const host of sites(3)) assertEquals(await statusesOf(proxy, [host]), [200]);
      const sent = company.heads.map((head) => /^Proxy-Authorization: (\w+)/m.exec(head)?.[1]);
      assertEquals(sent, [undefined, ...rounds, ...rounds, ...rounds]);
    }
  });

  test("sends no Basic to an http:// upstream under auto, and names the flag that would", async (world) => {
    const company = await companyProxy(world, { offers: BASIC });
    const proxy = await world.proxy({ upstream: company.as("ann:right"), upstreamAuth: "auto" });
    assertEquals(await statusesOf(proxy, ["a.test", "open.test"]), [502, 200]);
    assertMatch(
      (await proxy.records.next()).reason,
      /offers Basic; use --upstream-auth basic, which sends the password unencrypted$/,
    );
    assertNotMatch(company.heads.join(), /Proxy-Authorization/);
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

  for (const [upstreamAuth, offers] of SCHEMES) {
    test(`fails at most two ${upstreamAuth} logins of one account, until its password changes`, async (world) => {
      const [company, other] = [await companyProxy(world, { offers }), await companyProxy(world, { offers })];
      const decide = ({ method }) => method === "GET" ? { upstream: other.as("CORP\\Ann:wrong-password") } : undefined;
      const proxy = await world.proxy({ upstream: company.as("ann:wrong-password"), upstreamAuth, decide });
      const plain = sites(10).map((host) => proxy.status(`GET http://${host}/ HTTP/1.1\r\n\r\n`));
      assertEquals(new Set([...await statusesOf(proxy, sites(20)), ...await Promise.all(plain)]), new Set([502]));
      proxy.update({});
      assertEquals(await statusesOf(proxy, ["new.test", "open.test"]), [502, 200]);
      assertEquals(company.failedLogins + other.failedLogins, 2);
      await proxy.records.until((all) => all.length === 31);
      assertEquals(proxy.records.all.filter(({ reason }) => /not sent again until it changes/.test(reason)).length, 29);
      assertNotMatch(JSON.stringify(proxy.records.all), /wrong-password|TlRMTVNT|YW5uO|[\da-f]{64}/);
      proxy.update({ upstream: company.as("ann:right") });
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
    await assertRejects(start({ upstreamAuth: "bearer" }), /auto, negotiate, ntlm, digest or basic/);
    await assertRejects(start({ upstreamUser: "ann" }), /`upstreamUser`: a login must be NAME:PASSWORD/);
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
