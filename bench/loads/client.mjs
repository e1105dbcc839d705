// client.mjs WAY MODE SECONDS: work for each second of this process's processor time, after as long a warm-up.
// The environment has the origin's PORT and its CA, which the runtime is also told to trust.

import https from "node:https";
import process from "node:process";
import { createClient } from "../../dist/lib/client.js";

const [way, mode, seconds] = process.argv.slice(2);
const url = `https://127.0.0.1:${process.env.PORT}/${mode}`;
const client = () => createClient({ allow: `127.0.0.1:${process.env.PORT}` });

const fetching = (fetch) => async () => {
  let bytes = 0;
  for await (const { length } of (await fetch(url)).body) bytes += length;
  return bytes;
};
const getting = (agent) => () =>
  new Promise((resolve, reject) => {
    let bytes = 0;
    https.get(url, { agent }, (response) => {
      response.on("data", ({ length }) => bytes += length).on("end", () => resolve(bytes));
    }).on("error", reject);
  });

const request = await {
  "https.Agent": () => getting(new https.Agent({ keepAlive: true })),
  "client.httpsAgent": async () => getting((await client()).httpsAgent),
  "undici": async () => fetching((await import("undici/index.js")).default.fetch),
  "fetch": () => fetching(fetch),
  "client.fetch": async () => fetching((await client()).fetch),
}[way]();

let result;
for (let pass = 0; pass < 2; pass++) {
  const counts = { done: 0, errors: 0 };
  const [end, before] = [performance.now() + seconds * 1000, process.cpuUsage()];
  await Promise.all(Array.from({ length: mode === "down" ? 4 : 16 }, async () => {
    while (performance.now() < end) {
      await request().then((bytes) => counts.done += mode === "down" ? bytes : 1, () => counts.errors++);
    }
  }));
  const { user, system } = process.cpuUsage(before);
  const cpuSeconds = (user + system) / 1e6;
  result = { ...counts, cpuSeconds, perSecond: counts.done / cpuSeconds };
}
console.log(JSON.stringify(result));
process.exit();
