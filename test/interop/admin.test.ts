import process from "node:process";
import { describe } from "node:test";
import { assertEquals, assertMatch } from "../support/assert.ts";
import { basic, connectHead, noise } from "../support/peer.ts";
import { execute } from "../support/processes.ts";
import { origin } from "../support/sockets.ts";
import { eventually, test } from "../support/test.ts";
import { browserPage, proxyWith } from "./support.ts";

const USER = "<img src=x onerror=alert(1)><b>ann</b>";

async function busyProxy(t) {
  const proxy = await proxyWith(
    t,
    "--admin",
    "0",
    "--user",
    `${USER}:x`,
    "--deny",
    ".ads.test",
    "--max-bandwidth",
    "4MB",
  );
  const [client, server] = await proxy.tunnel(await origin(t), basic(`${USER}:x`));
  await proxy.status(connectHead("a.ads.test:443", basic(`${USER}:x`)));
  await proxy.status(connectHead("a.test:443"));
  await proxy.status("nonsense\r\n");
  return { proxy, client, server };
}

describe("admin", () => {
  test("serves metrics that promtool accepts", async (t) => {
    const { proxy } = await busyProxy(t);
    const input = await (await fetch(`${proxy.adminUrl}/metrics`)).text();
    assertMatch(input, /^underpass_tunnels 1$/m);
    const { status, stderr } = await execute(t, ["promtool", "check", "metrics"], { input });
    assertEquals([status, stderr], [0, ""]);
  });

  test("shows tunnels, refusals and a live plot, with a user name as text", async (t) => {
    const { proxy, client, server } = await busyProxy(t);
    const page = await browserPage(t);
    const trouble = [];
    page.on("console", (message) => trouble.push(message.text())).on("pageerror", (error) => trouble.push(error))
      .on("request", (request) => request.url().startsWith(proxy.adminUrl) || trouble.push(request.url()));
    await page.goto(proxy.adminUrl);
    await page.waitForSelector("#tunnels td");
    server.send(noise(5e6));
    await client.bytes(5e6);
    assertEquals(await page.textContent("#tunnels td:nth-child(2)"), USER);
    assertMatch(await page.textContent("#refusals"), /a.ads.test:443 is denied by a rule/);
    const points = async () => (await page.getAttribute("#down-line", "points"))?.split(" ") ?? [];
    await eventually(async () => (await points()).some((point) => Number(point.split(",")[1]) < 50));
    assertEquals([await page.locator("img, b").count(), trouble], [0, []]);
    if (process.env.SCREENSHOT) await page.screenshot({ path: process.env.SCREENSHOT });
  }, { timeout: 90_000 });
});
