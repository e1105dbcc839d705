import { Buffer } from "node:buffer";
import http from "node:http";
import { buffer } from "node:stream/consumers";
import { describe } from "node:test";
import { assertEquals } from "../support/assert.ts";
import { digest, noise } from "../support/peer.ts";
import { execute, folder } from "../support/processes.ts";
import { listening } from "../support/sockets.ts";
import { Events, test } from "../support/test.ts";
import { proxyWith } from "./support.ts";

/** Runs curl through a proxy against `respond`, and gives the status that it saw. */
async function curlAgainst(t, respond) {
  const [port, proxy] = [await listening(t, http.createServer(respond)), await proxyWith(t)];
  const common = ["curl", "-s", "-o", "/dev/null", "-w", "%{http_code}", "-x", proxy.url, `http://127.0.0.1:${port}/`];
  return async (...flags) => (await execute(t, [...common, ...flags])).stdout;
}

describe("plain HTTP with curl", () => {
  test("hears an early 401 under its upload, every time", async (t) => {
    const big = folder(t).write("big", noise(20e6));
    const curl = await curlAgainst(t, (_, response) => response.writeHead(401, { Connection: "close" }).end());
    for (let i = 0; i < 20; i++) assertEquals(await curl("-T", big, "-H", "Expect:"), "401");
  });

  test("uploads all of a file that was answered at once", async (t) => {
    const bodies = new Events();
    const curl = await curlAgainst(t, (request, response) => {
      buffer(request).then(bodies.push);
      response.writeHead(200).write("reading");
      request.on("end", () => response.end());
    });
    assertEquals(await curl("-T", folder(t).write("big", noise(2.6e6))), "200");
    assertEquals(digest(await bodies.next()), digest(noise(2.6e6)));
  });

  test("logs in with NTLM, whose challenge is tied to the connection", async (t) => {
    const challenge = Buffer.concat([
      Buffer.from("NTLMSSP\0\x02"),
      Buffer.alloc(11),
      Buffer.from([1, 2, 0, 0]),
      noise(8),
    ]);
    const curl = await curlAgainst(t, ({ headers, socket }, response) => {
      const type = Buffer.from(headers.authorization.slice(5), "base64")[8];
      if (type === 3) return response.writeHead(socket.wasChallenged ? 200 : 401).end();
      socket.wasChallenged = true;
      response.writeHead(401, { "WWW-Authenticate": `NTLM ${challenge.toString("base64")}` }).end();
    });
    assertEquals(await curl("--ntlm", "-u", "ann:secret"), "200");
  });
});
