"use strict";
// Names come from models and peers. They only ever become text nodes.

const key = new URLSearchParams(location.hash.slice(1)).get("key") ?? "";
const $ = (id) => document.getElementById(id);

function element(tag, className, ...children) {
  const e = document.createElement(tag);
  e.className = className;
  e.append(...children);
  return e;
}

function scaled(n, step, units) {
  const power = Math.min(Math.floor(Math.log(Math.max(n, 1)) / Math.log(step)), units.length - 1);
  const value = n / step ** power;
  return `${value.toFixed(power > 0 && value < 10 ? 1 : 0)} ${units[power]}`;
}
const size = (n) => scaled(n, 1024, ["B", "KiB", "MiB", "GiB", "TiB"]);
const rate = (n) => scaled(n, 1000, ["B/s", "kB/s", "MB/s", "GB/s"]);
const count = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;

function table(headings, rows, none) {
  if (rows.length === 0) return element("span", "faint", none);
  const row = (tag, cells) => element("tr", "", ...cells.map((cell) => element(tag, "", cell)));
  return element("table", "", row("th", headings), ...rows.map((cells) => row("td", cells)));
}

async function load(path) {
  const response = await fetch(path, { headers: { Authorization: `Bearer ${key}` } }).catch(() => {
    throw new Error("The daemon does not answer.");
  });
  const body = await response.json();
  if (!response.ok) throw new Error(body.error);
  return body;
}

function showFigures({ traffic, history }) {
  const now = history.at(-1) ?? { up: 0, down: 0 };
  const figures = {
    Receiving: rate(now.down),
    Sending: rate(now.up),
    "Saved by reuse": size(traffic.saved_by_reuse),
    "Saved by compression": size(traffic.saved_by_compression),
    "Saved by deltas": size(traffic.saved_by_deltas),
  };
  $("figures").replaceChildren(
    ...Object.entries(figures).map(([name, value]) => element("div", "", element("dt", "", name), element("dd", "", value))),
  );
}

function showChart({ history }) {
  const peak = Math.max(...history.flatMap((second) => [second.up, second.down]), 1000);
  const start = 120 - history.length;
  for (const direction of ["down", "up"]) {
    const points = history.map((second, i) => `${start + i},${100 - (90 * second[direction]) / peak}`);
    $(direction).setAttribute("points", `${start},101 ${points.join(" ")} 121,101`);
  }
  $("peak").textContent = `peak ${rate(peak)}`;
}

function tensorMap(cells) {
  return element("div", "map", ...cells.map((cell) => {
    const square = element("i", "");
    square.style.setProperty("--done", `${cell.size ? (100 * cell.done) / cell.size : 100}%`);
    square.title = `${cell.name}${cell.tensors > 1 ? ` and ${cell.tensors - 1} more` : ""}: ${size(cell.done)} of ${size(cell.size)}`;
    return square;
  }));
}

function showTransfers({ transfers }) {
  const shown = transfers.map((t) => {
    const peers = count(Math.max(t.connected, t.sources.length), "peer");
    const progress = `${t.state} · ${size(t.done)} of ${size(Math.max(t.total, t.done))} · ${size(t.wire_bytes)} on the wire · ${peers}`;
    return element("div", "transfer",
      element("div", "heading", element("span", "id", t.label), element("span", "faint", progress)),
      t.error ? element("div", "bad", t.error) : "",
      t.map ? tensorMap(t.map) : "");
  });
  $("transfers").replaceChildren(...(shown.length ? shown : [element("span", "faint", "Nothing has been fetched yet.")]));
}

function showPeers({ peers, peer_count }) {
  $("peer-count").textContent = peer_count > peers.length ? `${peers.length} of ${peer_count}` : "";
  $("peers").replaceChildren(table(
    ["Peer", "Runs", "Protocol", "State", "Score", "Breaker", "Sent", "Received"],
    peers.map((p) => [
      element("span", "id", p.id.startsWith("http") ? p.id : `…${p.id.slice(-10)}`),
      p.agent.slice(0, 40),
      p.protocol.replace("/ipfs/", ""),
      p.ban_reason ? element("span", "bad", `banned: ${p.ban_reason}`) : p.partitioned ? "partitioned" : p.state,
      p.score.toFixed(2),
      element("span", p.breaker === "closed" ? "" : "bad", p.breaker),
      size(p.sent),
      size(p.received),
    ]),
    "None yet.",
  ));
}

const maxTensorRows = 2000;

function pinRow(pin) {
  const tensors = element("div", "");
  const row = element("details", "", element("summary", "",
    element("b", "", pin.name), " ", element("span", "id", pin.cid), element("span", "faint", pin.in_place ? " in place" : "")), tensors);
  row.addEventListener("toggle", async () => {
    try {
      const all = (await load(`status/tensors?cid=${encodeURIComponent(pin.cid)}`)).tensors;
      const rows = all.slice(0, maxTensorRows).map((t) => [t.name, t.dtype, t.shape.join(" × "), size(t.size), t.file]);
      tensors.replaceChildren(table([count(all.length, "tensor"), "Type", "Shape", "Size", "File"], rows, "No tensors."));
    } catch (error) {
      tensors.replaceChildren(element("span", "faint", error.message));
    }
  }, { once: true });
  return row;
}

// A pin's row is made once, so that it stays open while the page refreshes.
let pinRows = new Map();

function showPins({ pins, pin_count }) {
  $("pin-count").textContent = pin_count > pins.length ? `${pins.length} of ${pin_count}` : "";
  const keys = pins.map((pin) => JSON.stringify(pin));
  if ($("pins").hasChildNodes() && keys.join() === [...pinRows.keys()].join()) return;
  const rows = new Map(keys.map((k, i) => [k, pinRows.get(k) ?? pinRow(pins[i])]));
  if (pinRows.size === 0 && pins.length > 0) rows.get(keys[0]).open = true;
  pinRows = rows;
  $("pins").replaceChildren(...(pins.length ? rows.values() : [element("span", "faint", "None yet.")]));
}

async function refresh() {
  try {
    const data = await load("status/data");
    $("node").textContent = `${data.id} · ${data.network} network`;
    [showFigures, showChart, showTransfers, showPeers, showPins].forEach((show) => show(data));
    document.querySelector("main").hidden = false;
    $("trouble").hidden = true;
  } catch (error) {
    $("trouble").textContent = error.message;
    $("trouble").hidden = false;
  }
  setTimeout(refresh, document.hidden ? 5000 : 500);
}
refresh();
