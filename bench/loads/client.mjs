// client.mjs WAY ORIGIN_PORT PROXY_PORT SECONDS KEPT: requests a second, 16 at a time, after as long a warm-up.

import http from "node:http";
import process from "node:process";
import { HttpsProxyAgent } from "https-proxy-agent";
import undici from "undici/index.js";
import { createClient } from "../../dist/lib/client.js";

const [way, originPort, proxyPort, seconds, kept] = process.argv.slice(2);
const [url, proxy] = [`http://127.0.0.1:${originPort}/`, `http://127.0.0.1:${proxyPort}`];
const client = () => createClient({ allow: `127.0.0.1:${originPort}` });
const fetching = (fetch, init) => async () => (await fetch(url, init)).text();
const getting = (agent) => () =>
  new Promise((resolve, reject) =>
    http.get(url, { agent }, (response) => response.resume().on("end", resolve)).on("error", reject)
  );

const request = await {
  "undici": () => fetching(undici.fetch, { dispatcher: new undici.Agent() }),
  "client.fetch": async () => fetching((await client()).fetch),
  "ProxyAgent": () => fetching(undici.fetch, { dispatcher: new undici.ProxyAgent(proxy) }),
  "client.agent": async () => getting((await client()).agent),
  "https-proxy-agent": () => getting(new HttpsProxyAgent(proxy, { keepAlive: kept === "true" })),
}[way]();

let result;
for (let pass = 0; pass < 2; pass++) {
  const counts = { done: 0, errors: 0 };
  const end = performance.now() + seconds * 1000;
  await Promise.all(Array.from({ length: 16 }, async () => {
    while (performance.now() < end) await request().then(() => counts.done++, () => counts.errors++);
  }));
  result = { ...counts, perSecond: counts.done / seconds };
}
console.log(JSON.stringify(result));
process.exit();
