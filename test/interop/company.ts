// Squid with each scheme's checker, and a session of curl's to run through it.

import { chmodSync, copyFileSync, readFileSync, symlinkSync } from "node:fs";
import http from "node:http";
import { buffer } from "node:stream/consumers";
import { BUNDLE, commandFor, KERBEROS, ROOT } from "../../scripts/runtimes.ts";
import { assertEquals } from "../support/assert.ts";
import { noise } from "../support/peer.ts";
import { execute, folder, RUNTIME, start } from "../support/processes.ts";
import { freePort, listening, origin } from "../support/sockets.ts";
import { daemon, onPath, PAGE, site } from "./support.ts";

const PASSWORD = "pä ss@1";
export const AS_ANN = `CORP%5Cann:${encodeURIComponent(PASSWORD)}`;

/** Squid 5.7 drops about one fast upload in ten that fills its buffer, also from curl. */
const ROOMY = "client_request_buffer_max_size 32 MB";

/** `program` checks logins of this `scheme`. `rules` come before the one that wants a login. */
function companySquid(t, scheme, program, { rules = "", env = [] } = {}) {
  const config = readFileSync(`${ROOT}bench/peers/squid.conf`, "utf8").replace(
    "http_access allow localhost",
    `auth_param ${scheme} program ${program}\nacl known proxy_auth REQUIRED\n${rules}\nhttp_access allow known\n${ROOMY}`,
  );
  return daemon(
    t,
    (port, { write }) => ["env", ...env, "squid", "-N", "-f", write("c", config.replace("@PORT@", port))],
  );
}

/** `failures` counts the logins that the checker has refused. Each of its answers takes `seconds`. */
export async function ntlmSquid(t, { scheme = "ntlm", password = PASSWORD, seconds = 0, ...options } = {}) {
  const { path, write } = folder(t);
  const checker = write(
    "check",
    `#!/bin/sh\nexport LANG=C.UTF-8\n${onPath("ntlm_auth")} --helper-protocol=${
      scheme === "ntlm" ? "squid-2.5-ntlmssp" : "gss-spnego"
    } --domain=CORP --username=ann --password='${password}' |
    while IFS= read -r line; do printf '%s\\n' "$line" >> ${path}/said; sleep ${seconds}; printf '%s\\n' "$line"; done`,
  );
  for (const [file, mode] of [[path, 0o755], [checker, 0o755], [write("said", ""), 0o666]]) chmodSync(file, mode);
  const { port } = await companySquid(t, scheme, checker, options);
  return { port, failures: () => readFileSync(`${path}/said`, "utf8").match(/^NA /gm)?.length ?? 0 };
}

export function fileSquid(t, scheme, options) {
  const { path, write } = folder(t);
  const hash = "$apr1$abcdefgh$h9FWgUz3n9YxylKLlR5SQ/";
  const program = scheme === "digest"
    ? `digest_file_auth ${
      write("users", "ann:secret\n")
    }\nauth_param digest realm corp\nauth_param digest nonce_max_count 5`
    : `basic_ncsa_auth ${write("users", `ann:${hash}\n`)}`;
  chmodSync(path, 0o755);
  return companySquid(t, scheme, `/usr/lib/squid/${program}`, options);
}

/** The one file, with the kerberos package beside it. */
export function withKerberos(path) {
  copyFileSync(BUNDLE, `${path}/underpass.mjs`);
  symlinkSync(`${KERBEROS}/node_modules`, `${path}/node_modules`);
  return commandFor(RUNTIME, `${path}/underpass.mjs`, ["-A"]);
}

export async function realm(t) {
  const [{ path, write }, port] = [folder(t), await freePort()];
  const config = (kdcPort) =>
    `[libdefaults]\ndefault_realm = CORP.TEST\ndns_lookup_kdc = false\ndns_canonicalize_hostname = false\nrdns = false\nqualify_shortname = ""
[realms]\nCORP.TEST = {\nkdc = 127.0.0.1:${kdcPort}\nkdc_listen = 127.0.0.1:${port}\nkdc_tcp_listen = 127.0.0.1:${port}\ndatabase_name = ${path}/db\nkey_stash_file = ${path}/stash\n}\n`;
  const file = write("krb5.conf", config(port));
  const env = { KRB5_CONFIG: file, KRB5_KDC_PROFILE: file, KRB5CCNAME: `${path}/tickets`, KRB5RCACHETYPE: "none" };
  const run = async (command, input) => assertEquals((await execute(t, command, { env, input })).status, 0);
  await run(["kdb5_util", "create", "-s", "-P", "master"]);
  await run(
    ["kadmin.local"],
    `addprinc -pw secret ann\naddprinc -randkey HTTP/localhost\nktadd -k ${path}/keytab HTTP/localhost\n`,
  );
  for (const [name, mode] of [[path, 0o755], [`${path}/keytab`, 0o644]]) chmodSync(name, mode);
  await start(t, ["krb5kdc", "-n"], { env }).says(/starting/);
  const checker = `/usr/lib/squid/negotiate_kerberos_auth -k ${path}/keytab -s HTTP/localhost@CORP.TEST`;
  const squid = await companySquid(t, "negotiate", checker, { env: [`KRB5_CONFIG=${file}`, "KRB5RCACHETYPE=none"] });
  return {
    env,
    proxy: `http://localhost:${squid.port}`,
    command: withKerberos(path),
    logIn: () => run(["kinit", "ann"], "secret\n"),
    moveKdc: (to) => write("krb5.conf", config(to)),
  };
}

/** What curl makes of a tunnel, a page and an upload, and what the origins saw of the last two. */
export async function session(t, curlFlags, env) {
  const [{ url, caFile, files }, seen] = [await site(t), []];
  const port = await listening(
    t,
    http.createServer(async (request, response) => {
      seen.push(request.method);
      response.end(
        `${(await buffer(request).catch(() => [])).length};`,
      );
    }),
  );
  const curl = async (...args) =>
    (await execute(t, ["curl", "-sf", "-m", "10", "--noproxy", "", ...curlFlags, ...args], { env })).stdout;
  const plain = `http://127.0.0.1:${port}/`;
  return [
    await curl("--cacert", caFile, url),
    await curl(plain, plain),
    await curl("-d", "small", plain),
    await curl("--data-binary", `@${files.write("medium", noise(1e5))}`, plain),
    await curl("-H", "Expect:", "-T", files.write("put", noise(7e6)), plain),
    await curl("--data-binary", `@${files.write("up", noise(9e6))}`, plain),
    seen,
  ];
}

export const greeter = (t) => origin(t, { serve: (peer) => peer.send("hi\n") });

export const SESSION = [PAGE, "0;0;", "5;", "100000;", "7000000;", "9000000;", [
  "GET",
  "GET",
  "POST",
  "POST",
  "PUT",
  "POST",
]];
