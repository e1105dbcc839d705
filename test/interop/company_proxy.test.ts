// Squid with Samba's checker and with an MIT KDC, and curl as the control.

import dgram from "node:dgram";
import { chmodSync, copyFileSync, readFileSync, symlinkSync } from "node:fs";
import http from "node:http";
import { buffer } from "node:stream/consumers";
import { describe } from "node:test";
import { BUNDLE, commandFor, KERBEROS, ROOT } from "../../scripts/runtimes.ts";
import { assertEquals, assertMatch, assertNotMatch } from "../support/assert.ts";
import { dnsServer } from "../support/dns_server.ts";
import { connectHead, noise } from "../support/peer.ts";
import { cli, execute, folder, LOOPBACK_FLAGS, RUNTIME, serving, start } from "../support/processes.ts";
import { dial, echoOrigin, freePort, listening, origin } from "../support/sockets.ts";
import { eventually, test } from "../support/test.ts";
import { daemon, onPath, PAGE, site } from "./support.ts";

const PASSWORD = "pä ss@1";
const AS_ANN = `CORP%5Cann:${encodeURIComponent(PASSWORD)}`;

/** `program` checks logins of this `scheme`. `rules` come before the one that wants a login. */
function companySquid(t, scheme, program, { rules = "", env = [] } = {}) {
  const config = readFileSync(`${ROOT}bench/peers/squid.conf`, "utf8").replace(
    "http_access allow localhost",
    `auth_param ${scheme} program ${program}\nacl known proxy_auth REQUIRED\n${rules}\nhttp_access allow known`,
  );
  return daemon(
    t,
    (port, { write }) => ["env", ...env, "squid", "-N", "-f", write("c", config.replace("@PORT@", port))],
  );
}

/** `failures` counts the logins that the checker has refused. */
async function ntlmSquid(t, options) {
  const { path, write } = folder(t);
  const checker = write(
    "check",
    `#!/bin/sh\nexport LANG=C.UTF-8\n${
      onPath("ntlm_auth")
    } --helper-protocol=squid-2.5-ntlmssp --domain=CORP --username=ann --password='${PASSWORD}' | tee -a ${path}/said`,
  );
  for (const [file, mode] of [[path, 0o755], [checker, 0o755], [write("said", ""), 0o666]]) chmodSync(file, mode);
  const { port } = await companySquid(t, "ntlm", checker, options);
  return { port, failures: () => readFileSync(`${path}/said`, "utf8").match(/^NA /gm)?.length ?? 0 };
}

async function realm(t) {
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
  // The one file, with the package beside it.
  copyFileSync(BUNDLE, `${path}/underpass.mjs`);
  symlinkSync(`${KERBEROS}/node_modules`, `${path}/node_modules`);
  return {
    env,
    proxy: `http://localhost:${squid.port}`,
    command: commandFor(RUNTIME, `${path}/underpass.mjs`, ["-A"]),
    logIn: () => run(["kinit", "ann"], "secret\n"),
    moveKdc: (to) => write("krb5.conf", config(to)),
  };
}

/** What curl makes of a tunnel, a page and an upload, and what the origins saw of the last two. */
async function session(t, curlFlags, env) {
  const [{ url, caFile, files }, seen] = [await site(t), []];
  const port = await listening(
    t,
    http.createServer(async (request, response) => {
      seen.push(request.method);
      response.end(`${(await buffer(request)).length};`);
    }),
  );
  const curl = async (...args) =>
    (await execute(t, ["curl", "-sf", "--noproxy", "", ...curlFlags, ...args], { env })).stdout;
  const plain = `http://127.0.0.1:${port}/`;
  return [
    await curl("--cacert", caFile, url),
    await curl(plain, plain),
    await curl("--data-binary", `@${files.write("up", noise(2e6))}`, plain),
    seen,
  ];
}

const greeter = (t) => origin(t, { serve: (peer) => peer.send("hi\n") });

const SESSION = [PAGE, "0;0;", "2000000;", ["GET", "GET", "POST"]];

describe("a company's proxy", () => {
  test("takes our NTLM as it takes curl's, from a server, run, connect, forward and the client", async (t) => {
    const [{ port }, banner, { plainUrl }] = [await ntlmSquid(t), await greeter(t), await site(t)];
    const upstream = `http://${AS_ANN}@127.0.0.1:${port}`;
    const proxy = await serving(t, [...LOOPBACK_FLAGS, "--upstream", upstream, "--upstream-auth", "ntlm"]);
    // curl sends a password's bytes, and so gets this one right only in Latin-1.
    const control = ["-x", `http://CORP%5Cann:p%E4%20ss%401@127.0.0.1:${port}`, "--proxy-ntlm"];
    assertEquals((await session(t, control)).slice(0, 3), SESSION.slice(0, 3));
    assertEquals(await session(t, ["-x", proxy.url]), SESSION);

    const env = { HTTPS_PROXY: upstream, http_proxy: upstream };
    const auth = ["--upstream-auth", "ntlm"];
    await start(t, cli(["connect", ...auth, banner.target]), { env }).says(/^hi$/, "stdout");
    const forward = start(t, cli(["forward", ...auth, "0", banner.target]), { env });
    const [, forwarded] = await forward.says(/forwarding 127.0.0.1:(\d+)/);
    await (await dial(t, Number(forwarded))).expect("hi\n");
    const get = [...LOOPBACK_FLAGS, "--fail-on-deny", "--", "curl", "-s", plainUrl];
    assertEquals((await execute(t, cli(["run", ...auth, ...get]), { env })).stdout, PAGE);
    const unaware = await execute(t, cli(["run", ...get]), { env });
    assertEquals(unaware.status, 0);
    assertMatch(unaware.stderr, /^localhost:\d+ +failed .* it offers NTLM; use --upstream-auth ntlm$/m);

    const program = folder(t).write(
      "client.mjs",
      `import { createClient } from "${ROOT}dist/lib/client.js";
      const client = await createClient({ allow: "localhost:*", upstream: "${upstream}", upstreamAuth: "ntlm" });
      console.log(await (await client.fetch("${plainUrl}")).text());`,
    );
    const { stdout, stderr } = await execute(t, commandFor(RUNTIME, program, ["-A", "--config", `${ROOT}deno.json`]));
    assertEquals(stdout, `${PAGE}\n`, stderr);
  });

  test("sees two failed logins for an old password, however many requests there are", async (t) => {
    const { port, failures } = await ntlmSquid(t);
    const proxy = await serving(t, ["--upstream", `http://ann:old@127.0.0.1:${port}`, "--upstream-auth", "ntlm"]);
    const statuses = await Promise.all(
      Array.from({ length: 30 }, (_, i) => proxy.status(connectHead(`s${i}.test:443`))),
    );
    assertEquals([new Set(statuses), failures()], [new Set([502]), 2]);
  });

  test("is sent a captured http:// request as a plain one", async (t) => {
    const heads = [];
    const upstream = http.createServer(({ url }, response) => response.end(heads[heads.push(url) - 1]));
    const env = { http_proxy: `http://127.0.0.1:${await listening(t, upstream)}` };
    const flags = ["--isolate", "--dns", (await dnsServer(t)).address, "--allow", "a.test"];
    const curl = ["curl", "-s", "--noproxy", "*", "a.test/1", "a.test/2", "b.test"];
    const { stdout, stderr } = await execute(t, cli(["run", ...flags, "--", ...curl]), { env });
    assertEquals(stdout, "http://a.test/1http://a.test/2b.test:80 is not on the allow list\n", stderr);
    assertMatch(stderr, /"protocol":"captured","method":"GET","host":"a.test"/);
  });

  test("takes the user's Kerberos ticket as it takes curl's", async (t) => {
    const { env, proxy: upstream, command, logIn } = await realm(t);
    const flags = [...LOOPBACK_FLAGS, "--upstream-auth", "negotiate"];
    const proxy = await serving(t, [...flags, "--upstream", upstream], { env, command });
    const banner = await greeter(t);
    assertEquals(await proxy.status(connectHead(banner.target)), 502);
    assertMatch((await proxy.nextRecord()).reason, /run kinit$/);
    await logIn();
    assertEquals(
      (await session(t, ["-x", upstream, "--proxy-negotiate", "-U", ":"], env)).slice(0, 3),
      SESSION.slice(0, 3),
    );
    assertEquals(await session(t, ["-x", proxy.url], env), SESSION);
    assertNotMatch(proxy.lines.stdout.all.join(), /[\w+/]{60}/);

    const byAddress = [
      "connect",
      "--proxy",
      upstream.replace("localhost", "127.0.0.1"),
      ...flags.slice(-2),
      banner.target,
    ];
    assertMatch((await execute(t, [...command, ...byAddress], { env })).stderr, /see --upstream-spn/);
    await start(t, [...command, ...byAddress, "--upstream-spn", "HTTP/localhost"], { env }).says(/^hi$/, "stdout");
    const lacking = await execute(t, cli(byAddress), { env });
    assertEquals(lacking.status, 2);
    assertMatch(lacking.stderr, /npm install kerberos/);
  });

  test("stalls no other tunnel while the KDC is silent", async (t) => {
    const { env, proxy: upstream, command, logIn, moveKdc } = await realm(t);
    await logIn();
    const silent = dgram.createSocket("udp4");
    await new Promise((resolve) => silent.bind(0, "127.0.0.1", resolve));
    t.defer(() => silent.close());
    moveKdc(silent.address().port);
    const [echo, log] = [await echoOrigin(t), folder(t).write("log", "")];
    const flags = ["--upstream", upstream, "--upstream-auth", "negotiate", "--direct", "127.0.0.1", "--log-file", log];
    const proxy = await serving(t, [...LOOPBACK_FLAGS, ...flags], { env, command });
    for (let i = 0; i < 8; i++) proxy.send(connectHead(`s${i}.test:443`));
    await new Promise((resolve) => silent.once("message", resolve));
    // The log is written by the threads that a lookup of a ticket blocks.
    const [client] = await proxy.tunnel(echo);
    await client.end();
    await eventually(() => readFileSync(log, "utf8") !== "");
    assertEquals(JSON.parse(readFileSync(log, "utf8")).port, echo.port);
  });
});
