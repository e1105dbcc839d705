// Squid with Samba's checker and with an MIT KDC, and curl as the control.

import dgram from "node:dgram";
import { readFileSync } from "node:fs";
import http from "node:http";
import { describe } from "node:test";
import { commandFor, ROOT } from "../../scripts/runtimes.ts";
import { assertEquals, assertMatch, assertNotMatch } from "../support/assert.ts";
import { dnsServer } from "../support/dns_server.ts";
import { connectHead } from "../support/peer.ts";
import { cli, execute, folder, LOOPBACK_FLAGS, RUNTIME, serving, start } from "../support/processes.ts";
import { dial, echoOrigin, freePort, listening } from "../support/sockets.ts";
import { eventually, test } from "../support/test.ts";
import { AS_ANN, fileSquid, greeter, ntlmSquid, realm, SESSION, session, withKerberos } from "./company.ts";
import { daemon, PAGE, site, withHosts } from "./support.ts";

describe("a company's proxy", () => {
  test("takes our NTLM as it takes curl's, from a server, run, connect, forward and the client", async (t) => {
    const [{ port }, banner, { plainUrl }] = [await ntlmSquid(t), await greeter(t), await site(t)];
    const upstream = `http://${AS_ANN}@127.0.0.1:${port}`;
    const proxy = await serving(t, [...LOOPBACK_FLAGS, "--upstream", upstream, "--upstream-auth", "ntlm"]);
    // curl sends a password's bytes, and so gets this one right only in Latin-1.
    const control = ["-x", `http://CORP%5Cann:p%E4%20ss%401@127.0.0.1:${port}`, "--proxy-ntlm"];
    assertEquals(await session(t, control), SESSION);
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

  for (const scheme of ["digest", "basic"]) {
    test(`takes our ${scheme} as it takes curl's`, async (t) => {
      const upstream = `http://127.0.0.1:${(await fileSquid(t, scheme)).port}`;
      assertEquals(await session(t, ["-x", upstream, `--proxy-${scheme}`, "-U", "ann:secret"]), SESSION);
      for (const auth of scheme === "digest" ? [scheme, "auto"] : [scheme]) {
        const proxy = await serving(t, [
          ...LOOPBACK_FLAGS,
          "--upstream",
          upstream,
          "--upstream-auth",
          auth,
          "--upstream-user",
          "ann:secret",
        ]);
        assertEquals(await session(t, ["-x", proxy.url]), SESSION);
        // More than a nonce is good for, one after another and all at once.
        const ask = (({ target }) => () => proxy.status(connectHead(target)))(await greeter(t));
        for (let round = 0; round < 12; round++) assertEquals(await ask(), 200);
        assertEquals(new Set(await Promise.all(Array.from({ length: 30 }, ask))), new Set([200]));
      }
    });
  }

  test("lets GET through freely and takes our NTLM for POST, as it takes curl's", async (t) => {
    const { port } = await ntlmSquid(t, {
      password: "secret",
      rules: "acl reads method GET HEAD\nhttp_access allow reads",
    });
    const [upstream, login] = [`http://127.0.0.1:${port}`, "CORP/ann:secret"];
    const proxy = await serving(t, [
      ...LOOPBACK_FLAGS,
      "--upstream",
      upstream,
      "--upstream-auth",
      "auto",
      "--upstream-user",
      login,
    ]);
    assertEquals(await session(t, ["-x", upstream, "--proxy-ntlm", "-U", login]), SESSION);
    assertEquals(await session(t, ["-x", proxy.url]), SESSION);
  });

  test("takes an upload with our NTLM when its checker is slow, as it takes curl's", async (t) => {
    const [{ port }, { plainUrl }] = [await ntlmSquid(t, { password: "secret", seconds: 1.2 }), await site(t)];
    const [upstream, login] = [`http://127.0.0.1:${port}`, "CORP/ann:secret"];
    const flags = ["--upstream", upstream, "--upstream-auth", "ntlm", "--upstream-user", login];
    const proxy = await serving(t, [...LOOPBACK_FLAGS, ...flags]);
    const upload = ["curl", "-sf", "-m", "20", "--noproxy", "", "--data-binary", "@-", plainUrl, "-x"];
    const pages = [[upstream, "--proxy-ntlm", "-U", login], [proxy.url]].map(async (through) =>
      (await execute(t, [...upload, ...through], { input: "x".repeat(100_000) })).stdout
    );
    assertEquals(await Promise.all(pages), [PAGE, PAGE]);
  });

  test("takes our Negotiate in two rounds, as it takes curl's", async (t) => {
    const [{ port }, files] = [await ntlmSquid(t, { scheme: "negotiate", password: "secret" }), folder(t)];
    const upstream = `http://localhost:${port}`;
    const env = {
      NTLM_USER_FILE: files.write("user", "CORP:ann:secret\n"),
      KRB5CCNAME: `${files.path}/none`,
      KRB5_CONFIG: "/dev/null",
    };
    const flags = [...LOOPBACK_FLAGS, "--upstream", upstream, "--upstream-auth", "negotiate"];
    const proxy = await serving(t, flags, { env, command: withKerberos(files.path) });
    // curl 7.88 hangs in an upload here, so it only fetches a page.
    const control = [
      "curl",
      "-sf",
      "--noproxy",
      "",
      "-x",
      upstream,
      "--proxy-negotiate",
      "-U",
      ":",
      (await site(t)).plainUrl,
    ];
    assertEquals((await execute(t, control, { env })).stdout, PAGE);
    assertEquals(await session(t, ["-x", proxy.url]), SESSION);
  });

  test("sees no third failed login when ssh and HTTPS take turns, until SIGHUP", async (t) => {
    const { port, failures } = await ntlmSquid(t, { rules: "acl ssh port 22\nhttp_access deny ssh" });
    const login = ["--upstream-auth", "auto", "--upstream-user", "ann:old"];
    const proxy = await serving(t, ["--allow-port", "*", "--upstream", `127.0.0.1:${port}`, ...login]);
    for (const expected of [2, 4]) {
      for (let i = 0; i < 12; i++) {
        assertEquals(await proxy.status(connectHead(`s${i >> 1}.test:${i % 2 ? 443 : 22}`)), 502);
      }
      assertEquals(failures(), expected);
      proxy.child.kill("SIGHUP");
      await proxy.lines.stderr.until((all) => all.filter((line) => /reloaded/.test(line)).length === expected / 2);
    }
  });

  test("is tinyproxy, whose 401 stops the password too", async (t) => {
    const tiny = await daemon(t, (port, { write }) => [
      "tinyproxy",
      "-d",
      "-c",
      write("c", `Port ${port}\nListen 127.0.0.1\nBasicAuth ann secret\nLogLevel Info\n`),
    ]);
    const { plainUrl } = await site(t);
    for (const request of [(i) => connectHead(`s${i}.test:443`), (i) => `GET ${plainUrl}${i} HTTP/1.1\r\n\r\n`]) {
      const proxy = await serving(t, [
        ...LOOPBACK_FLAGS,
        "--upstream",
        `127.0.0.1:${tiny.port}`,
        "--upstream-user",
        "ann:old",
      ]);
      const records = [];
      for (let i = 0; i < 10; i++) records.push(await proxy.status(request(i)).then(proxy.nextRecord));
      assertEquals(records.filter(({ status, reason }) => status === 401 || /with 401/.test(reason)).length, 2);
      assertMatch(records.at(-1).reason, /not sent again/);
    }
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
    const proxy = await serving(t, [...flags, "--upstream", upstream, "--upstream-spn", "HTTP/localhost@CORP.TEST"], {
      env,
      command,
    });
    const banner = await greeter(t);
    assertEquals(await proxy.status(connectHead(banner.target)), 502);
    assertMatch((await proxy.nextRecord()).reason, /run kinit$/);
    await logIn();
    assertEquals(await session(t, ["-x", upstream, "--proxy-negotiate", "-U", ":"], env), SESSION);
    const automatic = await serving(t, [...LOOPBACK_FLAGS, "--upstream-auth", "auto", "--upstream", upstream], {
      env,
      command,
    });
    assertEquals(await session(t, ["-x", automatic.url], env), SESSION);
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
    const naming = (service) => [...command, ...byAddress, "--upstream-spn", service];
    for (const service of ["HTTP/localhost", "HTTP/localhost@CORP.TEST", "HTTP@localhost@corp.test"]) {
      await start(t, naming(service), { env }).says(/^hi$/, "stdout");
    }
    for (const [service, cause] of [["localhost", 'is of "CORP.TEST", not "OTHER.TEST"'], ["far", "not found"]]) {
      const { status, stdout, stderr } = await execute(t, naming(`HTTP/${service}@OTHER.TEST`), { env });
      assertEquals([status, stdout], [1, ""]);
      assertMatch(stderr, new RegExp(`${cause}.*only .domain_realm. in krb5.conf chooses the realm`));
    }
    const lacking = await execute(t, cli(byAddress), { env });
    assertEquals(lacking.status, 2);
    assertMatch(lacking.stderr, /npm install kerberos/);
  });

  test("is not blamed on a missing kinit when the KDC is out of reach", async (t) => {
    const { env, proxy, command, logIn, moveKdc } = await realm(t);
    await logIn();
    moveKdc(await freePort());
    const { stderr } = await execute(t, [
      ...command,
      "connect",
      "--proxy",
      proxy,
      "--upstream-auth",
      "auto",
      "a.test:443",
    ], { env });
    assertMatch(stderr, /Cannot contact any KDC/);
    assertNotMatch(stderr, /kinit/);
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

test("a lookup that fails for lack of descriptors says so, and not that the name is unknown", async (t) => {
  const files = folder(t, { hosts: "127.0.0.1 office.test\n" });
  const program = files.write(
    "a.mjs",
    `import fs from "node:fs";
    import { network } from "${ROOT}dist/lib/mod.js";
    const [held, signal] = [[], new AbortController().signal];
    const codes = [];
    for (const servers of [undefined, ["127.0.0.1:1"]]) {
      try { for (;;) held.push(fs.openSync("/dev/null", "r")); } catch { /* all are taken */ }
      codes.push(await network.resolve("office.test", { servers, signal }).catch((error) => error.code));
    }
    held.forEach((descriptor) => fs.closeSync(descriptor));
    console.log(codes.join());`,
  );
  const limited = [...withHosts(`${files.path}/hosts`), "prlimit", "--nofile=256"];
  const { stdout, stderr } = await execute(t, [
    ...limited,
    ...commandFor(RUNTIME, program, ["-A", "--config", `${ROOT}deno.json`]),
  ]);
  assertEquals(stdout, "connection_limit_reached,connection_limit_reached\n", stderr);
});
