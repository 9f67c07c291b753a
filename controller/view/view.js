// Names come from users' files, so they only ever reach the page through textContent.
"use strict";

const WIDTH = 800, HEIGHT = 700, MARGIN = 50;
const BLUE = "#0072b2", ORANGE = "#d55e00", RED = "#b3261e", INK = "#22262b";
const byId = (id) => document.getElementById(id);
const megabytes = (bytes) => (bytes / 1e6).toFixed(2);
let earlier = null;

function shape(kind, attributes, text) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", kind);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  if (text) element.textContent = text;
  return element;
}

function fill(id, rows) {
  const body = byId(id).tBodies[0];
  body.replaceChildren();
  for (const cells of rows) {
    const row = body.insertRow();
    for (const cell of cells) {
      Object.assign(row.insertCell(), { textContent: cell, className: cell === "down" ? "down" : "" });
    }
  }
}

function scale(values, from, to) {
  const least = Math.min(...values), range = Math.max(...values) - least;
  return (value) => from + (range ? (value - least) / range : 0.5) * (to - from);
}

const TINTS = ["#cfe5f5", "#d5efdf", "#fbeec1", "#eed9ea", "#e1e1e1", "#d2f1f1"];

function drawMap({ routers, links, domains }) {
  const x = scale(routers.map((router) => router.at[0]), MARGIN, WIDTH - MARGIN);
  const y = scale(routers.map((router) => router.at[1]), HEIGHT - MARGIN, MARGIN);
  const places = new Map(routers.map(({ name, at }) => [name, [x(at[0]), y(at[1])]]));
  const fastest = Math.max(1, ...links.map((link) => link.rate));
  const [radius, size] = routers.length > 25 ? [7, 11] : [13, 15];
  const drawn = links.map((link) => {
    const [[x1, y1], [x2, y2]] = link.ends.map((end) => places.get(end));
    const stroke = !link.up ? RED : link.rate ? BLUE : link.planned ? "#6b727b" : "#d3d7dc";
    const dashes = link.up ? "none" : "5 4";
    const width = 1.5 + (7 * link.rate) / fastest;
    return shape("line", { x1, y1, x2, y2, stroke, "stroke-width": width, "stroke-dasharray": dashes });
  });
  const labels = [];
  for (const { name, domain, alive, serves, capacity, cached_bytes: held } of routers) {
    const [cx, cy] = places.get(name), colour = alive ? INK : RED;
    if (domain) {
      const fill = TINTS[domains.findIndex(([each]) => each === domain) % TINTS.length];
      drawn.unshift(shape("circle", { cx, cy, r: 2.4 * radius, fill }));
    }
    if (serves) {
      const half = radius + 3, box = { x: cx - half, y: cy - half, width: 2 * half, height: 2 * half };
      drawn.push(shape("rect", { ...box, fill: "white", stroke: INK, "stroke-width": 2 }));
    }
    drawn.push(
      shape("circle", { cx, cy, r: radius, fill: "white", stroke: colour, "stroke-width": alive ? 1 : 3 }),
      shape("circle", { cx, cy, r: (radius - 1) * Math.sqrt(held / (capacity || 1)), fill: ORANGE }),
    );
    labels.push(shape("text", { x: cx, y: cy - radius - 7, "font-size": size, fill: colour }, name));
  }
  byId("map").replaceChildren(...drawn, ...labels);
}

function show(state) {
  state.links.forEach((link, at) => {
    const before = earlier?.links[at];
    link.rate = before ? Math.max(0, link.bytes - before.bytes) / (state.time - earlier.time) : 0;
  });
  const { plan, routers, links } = state;
  const alive = routers.filter((router) => router.alive).length;
  byId("summary").textContent =
    `${alive} of ${routers.length} routers alive. ` +
    (plan
      ? `Plan ${plan.plan}: cost ${+plan.cost.toPrecision(6)}, ${plan.objective}, ${plan.coding} coding.` +
        plan.warnings.map((warning) => ` Warning: ${warning}.`).join("")
      : "No plan yet.") +
    state.domains.map(([domain, up]) => ` The controller of ${domain} is ${up ? "alive" : "down"}.`).join("");
  drawMap(state);
  fill("routers", routers.toSorted((a, b) => a.alive - b.alive).map((router) => [
    router.domain ? `${router.name} (${router.domain})` : router.name,
    router.alive ? "alive" : "down",
    `${megabytes(router.cached_bytes)} of ${megabytes(router.capacity)}`,
    megabytes(router.cached_bytes - router.unplanned_bytes),
    megabytes(router.unplanned_bytes),
    `${Math.round(100 * router.hit_ratio)}%`,
    router.chunks,
    router.pending,
  ]));
  fill("links", links.toSorted((a, b) => b.bytes - a.bytes).map((link) => [
    link.ends.join(" – "), link.planned, link.up ? megabytes(link.rate) : "down", megabytes(link.bytes),
  ]));
  fill("contents", state.contents.map(([name, placement, losses]) => [
    name,
    placement.map(([router, chunks]) => `${router}: ${chunks}`).join(", "),
    losses < 0 ? "too few rows" : losses ?? "",
  ]));
  earlier = state;
}

async function refresh() {
  try {
    const token = byId("token").value.replace(/[^!-~]/g, "");
    const answer = await fetch("state.json", { headers: token ? { Authorization: `Bearer ${token}` } : {} });
    const refusal = answer.ok ? "" : `Refused: ${await answer.text()}`;
    const state = await (answer.ok ? answer : await fetch("state.json")).json();
    if (state.time !== earlier?.time) show(state);
    byId("private").hidden = !state.private;
    byId("problem").textContent = refusal || (state.broker ? state.scenario_error ?? "" : "The broker does not answer.");
  } catch {
    byId("problem").textContent = "The controller does not answer. This is the last that it said.";
  }
  setTimeout(refresh, 1000);
}

refresh();
