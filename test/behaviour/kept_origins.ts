import { assertEquals, assertMatch } from "../support/assert.ts";
import { basic } from "../support/peer.ts";
import { answering, message, request } from "../support/plain.ts";
import { pick } from "../support/test.ts";

const OK = message("HTTP/1.1 204 OK");

export function keptOrigins(test) {
  function get(client, { url }, ...fields) {
    client.send(message(`GET ${url}/ HTTP/1.1`, ...fields));
    return client.status();
  }

  test("keeps the origin's connection for the same client's next request, and for no other's", async (world) => {
    const [origin, proxy] = [await answering(world), await world.proxy({ user: ["a:x", "b:x"] })];
    const [first, second] = [await proxy.open(), await proxy.open()];
    const dials = [];
    for (const [client, user] of [[first, "a"], [first, "a"], [second, "a"], [first, "b"], [first, "b"]]) {
      assertEquals(await get(client, origin, basic(`${user}:x`)), 204);
      dials.push(origin.peers.all.length);
      assertEquals(pick(await proxy.records.next(), "user", "address"), { user, address: "127.0.0.1" });
    }
    assertEquals(dials, [1, 1, 2, 3, 3]);
    assertEquals(await get(first, origin, basic("b:wrong")), 407);
  });

  test("closes the client's connection with an origin's that NTLM has logged in, and with no other", async (world) => {
    for (const [scheme, isClosed] of [["NTLM", true], ["Bearer", false]]) {
      const { client, server, origin } = await request(world, { fields: [`Authorization: ${scheme} abc`] });
      server.send(OK);
      assertEquals(await client.status(), 204);
      const second = get(client, origin);
      await server.head().then(() => server.send(OK));
      assertEquals(await second, 204);
      await server.end().then(() => server.text());
      if (isClosed) assertEquals([await client.text(), client.ending], ["", "fin"]);
      else {assertEquals(
          (await Promise.all([
            get(client, origin),
            origin.next().then((next) => next.send(OK)),
          ]))[0],
          204,
        );}
    }
  });

  test("does not tell a client that it closes after a 417, so that curl tries again", async (world) => {
    const { client, server } = await request(world, {
      method: "PUT",
      fields: ["Expect: 100-continue", "Content-Length: 9"],
    });
    server.send(message("HTTP/1.1 417 No", "Content-Length: 0"));
    const reply = await client.text();
    assertEquals([/^HTTP\/1.1 417/.test(reply), /connection:/i.test(reply), client.ending], [true, false, "fin"]);
  });

  test("closes a kept connection with its client's", async (world) => {
    const { client, server } = await request(world);
    server.send(OK);
    await client.head();
    client.close();
    assertEquals(await server.text(), "");
  });

  test("ends the reuse when the route or the verdict changes", async (world) => {
    const [origin, upstream] = [await answering(world), await answering(world)];
    const site = { url: `http://a.test:${origin.port}` };
    const proxy = await world.proxy({
      resolve: "a.test=127.0.0.1",
      decide: ({ headers }) => ({ upstream: headers.get("via-upstream") ?? [] }),
    });
    const client = await proxy.open();
    await get(client, site);
    for (const login of ["a:1", "a:1", "a:2"]) await get(client, site, `Via-Upstream: ${login}@${upstream.target}`);
    await get(client, site);
    assertEquals([origin.peers.all.length, upstream.peers.all.length], [2, 2]);
    proxy.update({ allowPrivate: undefined });
    assertEquals(await get(client, site), 403);
  });

  for (
    const [what, reply] of Object.entries({
      "needed cleaning": message("HTTP/1.1 204 OK", "A : b"),
      "had two framings": `${message("HTTP/1.1 200 OK", "Content-Length: 5", "Transfer-Encoding: chunked")}0\r\n\r\n`,
      "had an odd chunk": `${message("HTTP/1.1 200 OK", "Transfer-Encoding: chunked")}0 \r\n\r\n`,
      "had bytes behind it": OK + message("HTTP/1.1 418 Forged"),
      "said close": message("HTTP/1.1 204 OK", "Connection: close"),
      "was HTTP/1.0": message("HTTP/1.0 204 OK"),
    })
  ) {
    test(`drops the origin's connection after a reply that ${what}`, async (world) => {
      const { origin, client, server } = await request(world);
      server.send(reply);
      if ((await client.head()).includes("chunked")) await client.head();
      assertEquals(await server.text(), "");
      const status = get(client, origin);
      (await origin.next()).send(OK);
      assertEquals(await status, 204);
    });
  }

  test("repeats only a harmless request when the kept connection closes under it", async (world) => {
    for (const [method, body, status] of [["GET", "", 204], ["POST", "", 502], ["PUT", "x", 502]]) {
      const { origin, proxy, client, server } = await request(world);
      await server.send(OK).then(() => client.head());
      client.send(message(`${method} ${origin.url}/again HTTP/1.1`, `Content-Length: ${body.length}`) + body);
      await server.head();
      server.close();
      if (status === 204) {
        const fresh = await origin.next();
        assertMatch(await fresh.head(), /^GET \/again /);
        fresh.send(OK);
      }
      assertEquals([await client.status(), origin.peers.all.length], [status, status === 204 ? 2 : 1]);
      await proxy.records.until((all) => all.length === 2);
      assertEquals(proxy.records.all.map((record) => record.status), [204, status]);
    }
  });

  test("dials anew for any request once the kept connection is known to have closed", async (world) => {
    const { origin, client, server } = await request(world);
    await server.send(OK).then(() => client.head());
    server.end();
    assertEquals(await server.text(), "");
    client.send(message(`POST ${origin.url}/ HTTP/1.1`));
    assertMatch(await (await origin.next()).head(), /^POST/);
  });
}
