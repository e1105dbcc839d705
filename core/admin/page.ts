// The status page. It holds no data: its script fetches that, and puts it on the page as text only.

const STYLE = `
:root { color-scheme: light dark; --down: #2f7de1; --up: #d9730d; --faint: #8884 }
body { font: 14px/1.45 system-ui, sans-serif; max-width: 1100px; margin: 24px auto; padding: 0 16px }
h1 { font-size: 22px } h2 { font-size: 15px; margin: 28px 0 8px }
#state, small, th { font-weight: 400; font-size: 13px; opacity: .75 }
svg { width: 100%; height: 150px; border-block: 1px solid var(--faint) }
polyline { fill: none; stroke: currentColor; stroke-width: 2; vector-effect: non-scaling-stroke }
.down { color: var(--down) } .up { color: var(--up) }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: 4px 12px 4px 0; border-bottom: 1px solid var(--faint) }
td { overflow-wrap: anywhere; min-width: 5.5em; unicode-bidi: isolate }
#refusals td:nth-child(4) { min-width: 14em }`;

const BODY = `
<h1>Underpass <span id="state" role="status"></span></h1>
<h2>Throughput: <span class="down" id="down"></span> <span class="up" id="up"></span></h2>
<small id="scale"></small>
<svg viewBox="0 0 119 100" preserveAspectRatio="none" role="img" aria-label="Throughput in the last two minutes">
<polyline class="up" id="up-line"/><polyline class="down" id="down-line"/></svg>
<h2>Open tunnels: <span id="open"></span></h2>
<table><thead><tr><th>Client<th>User<th>Target<th>Through<th>Down<th>Up<th>Open for<tbody id="tunnels"></table>
<h2>Recent refusals</h2>
<table><thead><tr><th>Time<th>Client<th>User<th>Target<th>Status<th>Reason<tbody id="refusals"></table>`;

const SCRIPT = `
const byId = (id) => document.getElementById(id);
const samples = [];
let last;

function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(bytes, 1)) / 3));
  return (bytes / 1000 ** power).toFixed(power ? 1 : 0) + " " + ["B", "kB", "MB", "GB", "TB"][power];
}

function target({ host, port }) {
  return host && (host.includes(":") ? "[" + host + "]" : host) + ":" + port;
}

function fill(id, rows) {
  byId(id).replaceChildren();
  for (const cells of rows.length ? rows : [["None"]]) {
    const row = byId(id).insertRow();
    for (const cell of cells) row.insertCell().textContent = cell ?? "";
  }
}

function plot({ bytesUp, bytesDown }) {
  const now = performance.now();
  const rate = (bytes) => Math.max(0, bytes) * 1000 / (now - last.now);
  if (last) samples.unshift({ up: rate(bytesUp - last.bytesUp), down: rate(bytesDown - last.bytesDown) });
  samples.splice(120);
  last = { now, bytesUp, bytesDown };
  const peak = Math.max(1000, ...samples.flatMap(Object.values));
  byId("scale").textContent = "Last two minutes; the top is " + size(peak) + "/s";
  for (const way of ["up", "down"]) {
    byId(way).textContent = size(samples[0]?.[way] ?? 0) + "/s " + way;
    const points = samples.map((sample, age) => [119 - age, 99 - sample[way] / peak * 98]);
    byId(way + "-line").setAttribute("points", points.join(" "));
  }
}

async function refresh() {
  try {
    const data = await (await fetch("/?data", { signal: AbortSignal.timeout(5000) })).json();
    plot(data);
    byId("state").textContent = data.draining ? "draining" : "serving";
    byId("open").textContent = data.open + (data.open > data.tunnels.length ? " (the oldest are shown)" : "");
    fill("tunnels", data.tunnels.map((t) => [t.client, t.user, target(t), t.upstream ?? t.address,
      size(t.bytesDown), size(t.bytesUp), Math.round(t.durationMs / 1000) + " s"]));
    fill("refusals", data.refusals.map((r) => [new Date(r.time).toTimeString().slice(0, 8), r.client, r.user,
      target(r), r.status, r.reason]));
  } catch {
    byId("state").textContent = "not answering";
  }
  setTimeout(refresh, 1000);
}
refresh();`;

export function page(nonce: string): string {
  return `<!doctype html><html lang="en"><meta charset="utf-8"><title>Underpass</title>
<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">
<style nonce="${nonce}">${STYLE}</style>${BODY}<script nonce="${nonce}">${SCRIPT}</script></html>`;
}
