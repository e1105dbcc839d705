// https_origin.mjs CA_FILE: serves /down (16 MiB), and two bytes at /kept and /new, where it then closes.

import { Buffer } from "node:buffer";
import { writeFileSync } from "node:fs";
import https from "node:https";
import process from "node:process";
import { ca, server as identity } from "../../test/support/certificates.ts";

const large = Buffer.alloc(16 * 2 ** 20);
writeFileSync(process.argv[2], ca.cert);
const server = https.createServer(identity, ({ url }, response) => {
  if (url === "/new") response.setHeader("Connection", "close");
  response.end(url === "/down" ? large : "ok");
}).listen(0, "127.0.0.1", () => console.log(JSON.stringify({ done: server.address().port })));
