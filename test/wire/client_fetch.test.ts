import { Buffer } from "node:buffer";
import fs from "node:fs";
import http from "node:http";
import { describe } from "node:test";
import v8 from "node:v8";
import vm from "node:vm";
import { inspect } from "node:util";
import { gzipSync } from "node:zlib";
import { ProxyError } from "../../client.ts";
import { assert, assertEquals, assertMatch, assertNotMatch, assertRejects } from "../support/assert.ts";
import { guarded, site } from "../support/client.ts";
import { noise } from "../support/peer.ts";
import { folder } from "../support/processes.ts";
import { isBun, isDeno } from "../support/socket_world.ts";
import { listening, origin } from "../support/sockets.ts";
import { Events, eventually, test } from "../support/test.ts";

const TOO_LARGE = { name: "ProxyError", code: "http_response_body_size", message: /`maxBodySize`/ };

const collect = isBun
  ? () => Bun.gc(true)
  : isDeno
  ? globalThis.gc
  : (v8.setFlagsFromString("--expose-gc"), vm.runInNewContext("gc"));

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

  test("keeps a body whose response was collected, and frees the connection of one that is gone too", async (t) => {
    const far = await origin(t, {
      serve: (peer) => peer.head().then(() => peer.send("HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\nhello")),
    });
    const { fetch, tunnels } = await guarded(t);
    const body = await fetch(far.url).then((response) => response.body);
    for (let i = 0; i < 20; i++) await fetch(far.url).then(({ status }) => status);
    // A runtime may hold on to the last few.
    await eventually(() => (collect(), tunnels().length <= 3));
    await (await far.next()).send("again");
    assertEquals(await new Response(body).text(), "helloagain");
  }, { skip: !collect });

  test("keeps no copy of a streamed upload", async (t) => {
    const { urls: [url], seen } = await site(t);
    const { fetch } = await guarded(t);
    const chunks = [];
    const body = new ReadableStream({
      async pull(controller) {
        const chunk = new Uint8Array(10_000);
        if (chunks.push(new WeakRef(chunk.buffer)) <= 100) return controller.enqueue(chunk);
        await eventually(() => (collect(), chunks.filter((sent) => sent.deref()).length < 20));
        controller.close();
      },
    });
    await (await fetch(url, { method: "POST", body, duplex: "half" })).body.cancel();
    assertEquals((await seen.next()).body.length, 1e6);
  }, { skip: !collect });
});

describe("the client's fetch, beside the runtime's own", () => {
  /** Gives what `use` makes of each fetch, which must be the same. */
  async function alike(t, use) {
    const control = await use(globalThis.fetch);
    assertEquals(await use((await guarded(t)).fetch), control);
    return control;
  }
  const local = (url) => url.replace("origin.test", "127.0.0.1");

  test("sends a Request's whole body with its length and again after a 307, however busy the process is", async (t) => {
    const { urls: [url], seen } = await site(t);
    const form = new FormData();
    form.append("a", "b");
    for (
      const body of ["text", new Blob([noise(20e6)]), form, new URLSearchParams({ a: "b" }), ""]
    ) {
      const sent = await alike(t, async (fetch) => {
        const answered = fetch(new Request(local(`${url}?status=307&to=/`), { method: "PUT", body }));
        // The busyness is what is tested.
        for (const until = performance.now() + 40; performance.now() < until;);
        await (await answered).body.cancel();
        return [await seen.next(), await seen.next()].map(({ headers, body }) => [
          Number(headers["content-length"]) === body.length,
          headers["content-type"]?.split(";")[0],
        ]);
      });
      assertEquals(sent.map(([hasLength]) => hasLength), [true, true]);
    }
  });

  test("sends a Request's stream as it comes", async (t) => {
    const far = await origin(t);
    await alike(t, async (fetch) => {
      const { readable: body, writable } = new TransformStream();
      const answered = fetch(new Request(far.url, { method: "POST", body, duplex: "half" }));
      const writer = writable.getWriter();
      writer.write(Buffer.from("first"));
      const peer = await far.next();
      const seen = [/transfer-encoding: chunked/i.test(await peer.head()), await peer.text(8)];
      await writer.close();
      seen.push(await peer.text(7));
      await peer.send("HTTP/1.1 204 \r\nConnection: close\r\n\r\n");
      return [seen, (await answered).status];
    });
  });

  test("cancels an upload's stream at an abort, and fails with a stream that fails", async (t) => {
    const [far, { fetch }] = [await origin(t), await guarded(t)];
    for (const ending of ["abort", "error"]) {
      const [controller, cancelled] = [new AbortController(), new Events()];
      let source;
      const body = new ReadableStream({
        start: (given) => (source = given).enqueue(Buffer.from("a")),
        cancel: cancelled.push,
      });
      const failure = new ProxyError("http_response_body_size", "from another fetch");
      const failing = fetch(far.url, { method: "POST", body, duplex: "half", signal: controller.signal }).catch((
        error,
      ) => error);
      const peer = await far.next();
      await peer.head();
      if (ending === "abort") controller.abort(failure);
      else source.error(failure);
      assertEquals([await failing, await peer.text()], [failure, "1\r\na\r\n"]);
      if (ending === "abort") await cancelled.next();
    }
  });

  test("spells a header's name as it was written", async (t) => {
    const far = await origin(t);
    // Bun's Headers shows no way to how a name was written.
    for (const headers of [{ "X-Device-ID": "1" }, ...isBun ? [] : [new Headers({ "X-Device-ID": "1" })]]) {
      const spelling = async (fetch) => {
        const answered = fetch(far.url, { headers });
        const peer = await far.next();
        const [name] = /x-device-id/i.exec(await peer.head());
        await peer.send("HTTP/1.1 204 \r\nConnection: close\r\n\r\n");
        await answered;
        return name;
      };
      // Deno's own sends every name in small letters.
      if (isDeno) assertMatch(await spelling((await guarded(t)).fetch), /^x-device-id$/i);
      else assertEquals(await alike(t, spelling), "X-Device-ID");
    }
  });

  test("gives a response that the runtime's server can pass on, for a compressed page", async (t) => {
    const page = "a page ".repeat(1000);
    const port = await listening(
      t,
      http.createServer((_, response) => response.setHeader("Content-Encoding", "gzip").end(gzipSync(page))),
    );
    const passed = await alike(t, async (fetch) => {
      const handler = () => fetch(`http://127.0.0.1:${port}`);
      const where = { hostname: "127.0.0.1", port: 0 };
      const server = isDeno
        ? Deno.serve({ ...where, onListen() {} }, handler)
        : Bun.serve({ ...where, fetch: handler });
      t.defer(() => isDeno ? server.shutdown() : server.stop(true));
      return await (await globalThis.fetch(`http://127.0.0.1:${(server.addr ?? server).port}`)).text();
    });
    assertEquals(passed, page);
  }, { skip: !isDeno && !isBun });

  test("fails with undici's codes, and takes no stray bytes for the next reply", async (t) => {
    const { fetch, tunnels } = await guarded(t);
    const far = await origin(t);
    for (
      const [reply, code] of [["", "UND_ERR_SOCKET"], [
        "HTTP/1.1 200 \r\nContent-Length: 9\r\n\r\nhalf",
        "UND_ERR_SOCKET",
      ]]
    ) {
      const failing = fetch(far.url).then((response) => response.text()).catch(({ cause }) => cause.code);
      const peer = await far.next();
      await peer.head().then(() => reply && peer.send(reply)).then(() => peer.end());
      assertEquals(await failing, code);
    }
    const short = {
      method: "PUT",
      body: new Blob(["ab"]).stream(),
      duplex: "half",
      headers: { "content-length": "3" },
    };
    await assertRejects(fetch(far.url, short), ({ cause }) => cause.code === "UND_ERR_REQ_CONTENT_LENGTH_MISMATCH");
    await far.next();
    const answered = fetch(far.url);
    const peer = await far.next();
    await peer.head().then(() => peer.send("HTTP/1.1 204 \r\n\r\nHTTP/1.1 500 \r\nContent-Length: 0\r\n\r\n"));
    await answered;
    const again = fetch(far.url);
    await (await far.next()).send("HTTP/1.1 204 \r\nConnection: close\r\n\r\n");
    assertEquals((await again).status, 204);
    await eventually(() => tunnels().length === 0);
  });
});
