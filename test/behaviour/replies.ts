import { assertEquals, assertMatch, assertNotMatch } from "../support/assert.ts";
import { connectHead } from "../support/peer.ts";
import { dechunk, message, request } from "../support/plain.ts";

const COOKIES = Array.from({ length: 150 }, (_, index) => `Set-Cookie: c${index}=1`);
const LARGE = `X-Large: ${"a".repeat(40_000)}`;

/** The fields as sent, and as passed on. */
const HEADS = {
  "a blank before a colon": [["Expires : 0"], ["Expires: 0"]],
  "a folded field": [["A: b", " \tc", "\td"], ["A: b c d"]],
  "a control character": [["Set-Cookie: a=b\x01c"], ["Set-Cookie: a=b\x01c"]],
  "NUL and CR": [["A: b\0c\rX: d"], ["A: b c X: d"]],
  "lines that are no fields": [[" first", "A: b", "Cache Control: no", " more", "no colon", ": c"], ["A: b"]],
  "150 cookies": [COOKIES, COOKIES],
  "a 40 kB field": [[LARGE], [LARGE]],
};

/** The fields and the body of a reply that says "hello". */
const BODIES = {
  "a length and chunks": [["Content-Length: 3", "Transfer-Encoding: chunked"], "5\r\nhello\r\n0\r\n\r\n"],
  "chunked named twice": [["Transfer-Encoding: chunked", "Transfer-Encoding: chunked"], "5\r\nhello\r\n0\r\n\r\n"],
  "the coding identity": [["Transfer-Encoding: identity"], "hello"],
  "identity and a length": [["Transfer-Encoding: identity", "Content-Length: 5"], "hello, and more"],
  "one length spelled twice": [["Content-Length: 5", "Content-Length: 05"], "hello"],
  "blanks after a chunk's size": [["Transfer-Encoding: chunked"], "5   \r\nhello\r\n0 \r\n\r\n"],
  "bare LF in its chunks": [["Transfer-Encoding: chunked"], "5\nhello\n0\nbad trailer\n\n"],
};

export function replies(test) {
  for (const [what, [sent, passed]] of Object.entries(HEADS)) {
    test(`passes on a reply with ${what}, and takes it from an upstream`, async (world) => {
      const { proxy, origin, client, server } = await request(world, { options: { noVia: true } });
      server.send(message("HTTP/1.1 204 OK", ...sent, "Date: then"));
      assertEquals(await client.head(), message("HTTP/1.1 204 OK", ...passed, "Date: then", "Connection: keep-alive"));

      proxy.update({ upstream: origin.url });
      const tunnel = await proxy.send(connectHead("far.test:443"));
      (await origin.next()).send(`${message("HTTP/1.1 200 OK", ...sent)}banner`);
      assertEquals([await tunnel.status(), await tunnel.text(6)], [200, "banner"]);
    });
  }

  for (const [what, [fields, body]] of Object.entries(BODIES)) {
    test(`frames a reply with ${what} anew`, async (world) => {
      const { proxy, client, server } = await request(world);
      server.send(message("HTTP/1.1 200 OK", ...fields) + body).then(() => server.end());
      const [framing, ...others] = (await client.head()).match(/^(?:Content-Length|Transfer-Encoding): .*/gm);
      const content = framing === "Transfer-Encoding: chunked" ? await dechunk(client) : await client.text(5);
      assertEquals([String(content), others, (await proxy.records.next()).error], ["hello", [], undefined]);
    });
  }

  test("keeps a compressing transfer coding, and refuses it to a client that could not know of it", async (world) => {
    for (const [version, expected] of [["1.1", / 200 .*Transfer-Encoding: gzip, chunked\r/s], ["1.0", /^\S+ 502 /]]) {
      const { client, server } = await request(world, { version });
      server.send(`${message("HTTP/1.1 200 OK", "Transfer-Encoding: gzip, chunked")}0\r\n\r\n`);
      assertMatch(await client.head(), expected);
    }
  });

  test("passes on odd status lines, and twenty interim replies", async (world) => {
    for (const [line, status] of [["HTTP/1.1 999 Denied", 999], ["HTTP/1.1  200", 200], ["http/1.0 200OK\x01", 200]]) {
      const { client, server } = await request(world);
      server.send(message("HTTP/1.1 102 Processing").repeat(20) + message(line, "Content-Length: 0"));
      for (let i = 0; i < 20; i++) assertEquals(await client.status(), 102);
      assertEquals(await client.status(), status);
    }
  });

  test("gives up on interim replies that grow without end", async (world) => {
    const { client, server } = await request(world);
    server.send(message("HTTP/1.1 103 Early", LARGE).repeat(10));
    assertEquals((await client.text()).match(/^HTTP\/1.1 \d+/gm).slice(6), ["HTTP/1.1 103", "HTTP/1.1 502"]);
  });

  test("adds a missing Date, and keeps the Upgrade of a 426", async (world) => {
    const { client, server } = await request(world);
    server.send(message("HTTP/1.1 426 No", "Upgrade: TLS/1.2", "Connection: upgrade", "Content-Length: 0"));
    const head = await client.head();
    assertMatch(head, /\r\nDate: \w{3}, \d\d \w{3} \d{4} [\d:]{8} GMT\r\n/);
    assertMatch(head, /\r\nConnection: keep-alive, Upgrade\r\nUpgrade: TLS\/1.2\r\n/);
  });

  test("forwards a request with 40 kB of cookies and 150 fields", async (world) => {
    const fields = [LARGE, ...COOKIES];
    assertEquals((await request(world, { fields })).head.split("\r\n").slice(2, 153), fields);
  });

  test("forwards a URL that has a login without it", async (world) => {
    const [origin, proxy] = [await world.origin(), await world.proxy()];
    const client = await proxy.send(message(`GET http://u:hunter@2@${origin.target}/a@b HTTP/1.1`));
    const server = await origin.next();
    const head = await server.head();
    server.send(message("HTTP/1.1 204 OK"));
    assertEquals([await client.status(), head.split("\r\n", 2)], [204, [
      "GET /a@b HTTP/1.1",
      `Host: ${origin.target}`,
    ]]);
    assertNotMatch(head + JSON.stringify(await proxy.records.next()), /hunter/);
    // A browser would take what stands before the backslash for the host.
    assertEquals(await proxy.status(message(`GET http://a.test\\@${origin.target}/ HTTP/1.1`)), 400);
  });

  test("closes a connection that never asked for anything without a word", async (world) => {
    const client = await (await world.proxy({ headTimeout: 50 })).open();
    assertEquals([await client.text(), client.ending], ["", "fin"]);
  });
}
