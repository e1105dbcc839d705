import { describe } from "node:test";
import { createProxy } from "../../core/mod.ts";
import { assertEquals, assertMatch } from "../support/assert.ts";
import { test } from "../support/test.ts";

const bytes = (text) => new TextEncoder().encode(text);
const HEAD = "CONNECT echo.test:443 HTTP/1.1\r\n\r\n";

async function served(chunks) {
  const records = [];
  const network = { resolve: () => Promise.resolve(["1.2.3.4"]), dial: () => Promise.resolve(new TransformStream()) };
  const { readable, writable } = new TransformStream();
  const reply = new Response(readable).text().catch(() => "reset");
  await createProxy({ onRecord: (record) => records.push(record) }, network)
    .handle({ readable: ReadableStream.from(chunks), writable });
  return { reply: await reply, records };
}

describe("a duplex's chunks", () => {
  test("may be ArrayBuffers, as a WebSocket gives, or any view of one", async () => {
    const { reply } = await served([bytes(HEAD).buffer, bytes("a").buffer, new DataView(bytes("xbx").buffer, 1, 1)]);
    assertMatch(reply, /^HTTP\/1.1 200 .*\r\n\r\nab$/s);
  });

  test("are an error with a record if they are anything else, before a request or in a tunnel", async () => {
    for (const chunks of [[HEAD], [bytes(HEAD), "text"], [bytes(HEAD), bytes("a"), new Blob(["b"])]]) {
      const { records } = await served(chunks);
      assertEquals(records.map(({ error }) => error), ["proxy_internal_error"]);
      assertMatch(records[0].reason, /gave a (?:string|Blob), and only bytes can be carried/);
    }
  });
});
