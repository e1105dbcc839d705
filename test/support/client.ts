import { Buffer } from "node:buffer";
import http from "node:http";
import https from "node:https";
import { buffer } from "node:stream/consumers";
import { gzipSync } from "node:zlib";
import { createClient } from "../../client.ts";
import { ca, server as identity } from "./certificates.ts";
import { dnsServer } from "./dns_server.ts";
import { listening } from "./sockets.ts";
import { Events, pick } from "./test.ts";
import { LOOPBACK_ALLOWED } from "./world.ts";

export const DENIED = { name: "ProxyError", code: "http_request_denied", status: 403 };
export const GUARDED = { name: "ProxyError", code: "destination_ip_prohibited", status: 403 };

export async function guarded(t, options = {}, base = LOOPBACK_ALLOWED) {
  const records = new Events();
  const resolve = ["origin.test=127.0.0.1", "other.test=127.0.0.1"];
  const client = await createClient({
    ...base,
    dns: (await dnsServer(t)).address,
    resolve,
    ca: ca.cert,
    onRecord: records.push,
    ...options,
  });
  t.defer(() => client.close({ grace: 0 }));
  return { ...client, records };
}

/** Answers with what it was sent. The query may ask for a `status`, a redirect `to` somewhere, or no answer. */
export async function site(t, credentials = identity) {
  const seen = new Events();
  async function respond(request, response) {
    const query = new URL(request.url, "http://a.test").searchParams;
    const body = await buffer(request).catch(() => Buffer.alloc(0));
    seen.push({ ...pick(request, "method", "url", "headers"), body });
    if (query.has("hang")) return;
    const fields = {
      "Set-Cookie": ["a=1", "b=2"],
      "Content-Encoding": "gzip",
      "Content-Type": "image/png",
      ...query.has("to") && { Location: query.get("to") },
    };
    response.writeHead(Number(query.get("status") ?? 200), fields).end(gzipSync(body.length ? body : "hello"));
  }
  const ports = [
    await listening(t, http.createServer(respond)),
    await listening(t, https.createServer(credentials, respond)),
  ];
  return { seen, ports, urls: [`http://origin.test:${ports[0]}/`, `https://origin.test:${ports[1]}/`] };
}

export function get(url, options) {
  return new Promise((resolve, reject) =>
    (url.startsWith("https") ? https : http).get(
      url,
      options,
      (response) => buffer(response).then(() => resolve(response.statusCode), reject),
    ).on("error", reject)
  );
}
