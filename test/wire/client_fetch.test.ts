import { Buffer } from "node:buffer";
import fs from "node:fs";
import http from "node:http";
import { describe } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import v8 from "node:v8";
import vm from "node:vm";
import { inspect } from "node:util";
import { gzipSync } from "node:zlib";
import { assert, assertEquals, assertNotMatch, assertRejects } from "../support/assert.ts";
import { guarded, site } from "../support/client.ts";
import { folder } from "../support/processes.ts";
import { isDeno } from "../support/socket_world.ts";
import { listening, origin } from "../support/sockets.ts";
import { test } from "../support/test.ts";

const TOO_LARGE = { name: "ProxyError", code: "http_response_body_size", message: /`maxBodySize`/ };

function formOf({ headers, body }) {
  return new Response(body, { headers: { "content-type": headers["content-type"] } }).formData();
}

describe("the client's fetch, with a stranger's server", () => {
  test("stops at maxBodySize, counted after decoding", async (t) => {
    const bomb = gzipSync(Buffer.concat(Array(64).fill(gzipSync(Buffer.alloc(1e6)))));
    const server = http.createServer(({ url }, response) => {
      if (url === "/bomb") return response.writeHead(200, { "Content-Encoding": "gzip, gzip" }).end(bomb);
      if (url !== "/endless") return response.end(Buffer.alloc(Number(url.slice(1))));
      const more = () => response.write(Buffer.alloc(100_000), (error) => error || setTimeout(more));
      more();
    });
    const url = `http://127.0.0.1:${await listening(t, server)}`;
    const { fetch, records, update } = await guarded(t, { maxBodySize: "1MB" });
    await assertRejects((await fetch(`${url}/endless`)).text(), TOO_LARGE);
    assert((await records.next()).bytesDown < 5e6);
    await assertRejects((await fetch(`${url}/bomb`)).arrayBuffer(), TOO_LARGE);
    await assertRejects((await fetch(`${url}/1000001`)).clone().json(), TOO_LARGE);
    assertEquals((await (await fetch(`${url}/1000000`)).arrayBuffer()).byteLength, 1e6);
    update({ maxBodySize: undefined });
    assertEquals((await (await fetch(`${url}/1000001`)).blob()).size, 1_000_001);
    await assertRejects(guarded(t, { maxBodySize: "much" }), /`maxBodySize`.*a size like/);
  });

  test("reads a head of up to 64 KiB", async (t) => {
    const sizes = [60_000, 70_000];
    const far = await origin(t, {
      serve: (peer) =>
        peer.head().then(() =>
          peer.send(`HTTP/1.1 204 \r\nConnection: close\r\nA: ${"a".repeat(sizes.shift())}\r\n\r\n`)
        ),
    });
    const { fetch } = await guarded(t);
    assertEquals((await fetch(far.url)).headers.get("a").length, 60_000);
    await assertRejects(fetch(far.url), ({ cause }) => cause.code === "UND_ERR_HEADERS_OVERFLOW");
  });

  test("sends a form again after a 307, with its files", async (t) => {
    const { urls: [plain, secure], seen } = await site(t);
    const { fetch } = await guarded(t);
    const path = folder(t).write("a.txt", "from disk");
    const form = new FormData();
    form.append("note", "é\nb");
    form.append("file", globalThis.Bun?.file(path) ?? await fs.openAsBlob(path), "a.txt");
    await (await fetch(`${plain}?status=307&to=${secure}`, { method: "POST", body: form })).text();
    for (const sent of await Promise.all(seen.all.map(formOf))) {
      assertEquals([sent.get("note"), sent.get("file").name, await sent.get("file").text()], [
        "é\r\nb",
        "a.txt",
        "from disk",
      ]);
    }
    assertEquals(seen.all.length, 2);
  });

  test("sends another library's blob or form, or says that it cannot", async (t) => {
    const { urls: [url], seen } = await site(t);
    const { fetch } = await guarded(t);
    const post = async (body) => (await (await fetch(url, { method: "POST", body })).text(), seen.next());
    const blob = {
      [Symbol.toStringTag]: "File",
      name: "a",
      type: "a/b",
      arrayBuffer: () => new Blob(["x"]).arrayBuffer(),
    };
    const { headers, body } = await post(blob);
    assertEquals([headers["content-type"], String(body)], ["a/b", "x"]);
    const form = Object.assign([["file", blob]], { [Symbol.toStringTag]: "FormData" });
    assertEquals(await (await formOf(await post(form))).get("file").text(), "x");
    await assertRejects(post({ getBoundary() {} }), /form-data package/);
  });

  test("puts no password in an error", async (t) => {
    const { fetch, socket } = await guarded(t);
    const login = `u:${["sec", "ret"].join("")}`;
    for (const url of [`http://${login}@origin.test/`, `http://${login}@origin.test:99999/`, `ftp://${login}@a.test`]) {
      await assertRejects(fetch(url), (error) => (assertNotMatch(inspect(error), /secret/), true));
    }
    await assertRejects(socket(`${login}@origin.test:1`), (error) => (assertNotMatch(inspect(error), /secret/), true));
  });

  test("keeps a body whose response was collected", async (t) => {
    if (!globalThis.Bun) v8.setFlagsFromString("--expose-gc");
    const collect = globalThis.Bun ? () => Bun.gc(true) : vm.runInNewContext("gc");
    const [{ fetch }, { urls }] = [await guarded(t), await site(t)];
    const body = await fetch(urls[0]).then((response) => response.body);
    for (let round = 0; round < 5; round++) await sleep(1).then(collect);
    assertEquals(await new Response(body).text(), "hello");
  }, { skip: isDeno });
});
