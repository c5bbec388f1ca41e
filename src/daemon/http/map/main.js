// The page: it reads the API on each event and every two seconds, and keeps the panel and the picture.

import { Drawing } from "./drawing.js";
import { layOut } from "./layout.js";
import { buildDomain, crossings, farEnd, flowText, loadText, placeOf, rateText } from "./model.js";

/** @import { Channel, Domain, Router, TreeRow } from "./model.js" */

const INTERVAL = 2000;
/** Of any list. A search finds the rest. */
const MOST_ROWS = 200;
const ARROWS = new Map([["ArrowRight", [1, 0]], ["ArrowLeft", [-1, 0]], ["ArrowDown", [0, 1]], ["ArrowUp", [0, -1]]]);
const STATE_ORDER = ["dark", "silent", "live", "idle", "unwatched"];

const state = {
  /** @type {Domain} */
  domain: { routers: new Map(), links: [] },
  /** The routers and links that the layout was made for. */
  shape: "",
  /** @type {string[]} */
  problems: [],
  /** @type {Channel[]} */
  channels: [],
  /** @type {{ source: string, group: string, rd: string? }?} */
  picked: null,
  /** @type {Channel?} */
  channel: null,
  /** @type {TreeRow[]} */
  trees: [],
  /** @type {string[]} */
  focus: [],
};

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
const search = /** @type {HTMLInputElement} */ (byId("find"));
const drawing = new Drawing(byId("map"), (name) => focusOn([name], false));
const focused = () => state.focus.flatMap((name) => state.domain.routers.get(name) ?? []);

/** @param {string} path @param {Record<string, string>} query */
async function get(path, query = {}) {
  const response = await fetch(`api/v1/${path}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(30_000) });
  const body = await response.json();
  if (!response.ok) throw new Error(body.error);
  return body;
}

/** @param {string} tag @param {(Node | string)[]} children */
function make(tag, ...children) {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

/** @param {string} key @param {string} text @param {string} note @param {() => void} action */
function item(key, text, note, action, isBad = false) {
  const button = make("button", text, make("small", note));
  button.dataset.key = key;
  button.classList.toggle("bad", isBad);
  button.addEventListener("click", action);
  return make("li", button);
}

/** Leaves a part alone if it reads the same, and otherwise keeps the keyboard's place in it. @param {string} id @param {HTMLElement[]} children */
function fill(id, children) {
  const [part, active] = [byId(id), document.activeElement];
  if (part.children.length === children.length && children.every((child, at) => child.isEqualNode(part.children[at]))) return;
  const key = active instanceof HTMLElement && part.contains(active) ? active.dataset.key : undefined;
  part.replaceChildren(...children);
  [...part.querySelectorAll("button")].find((button) => button.dataset.key === key)?.focus();
}

/** @param {string[]} names */
function focusOn(names, moves = true) {
  state.focus = names;
  render();
  if (moves) drawing.reveal(focused());
}

/** @param {typeof state.picked} flow */
function pick(flow) {
  Object.assign(state, { picked: flow, channel: null, trees: [] });
  render();
  refresh();
}

/** @param {string} problem */
function goTo(problem) {
  const { routers, flow } = placeOf(state.domain, problem);
  if (flow) pick(flow);
  focusOn(routers.map((router) => router.name));
}

/** @param {Channel} channel */
function channelItem(channel) {
  const [key, isBad] = [flowText(channel), ["dark", "silent"].includes(channel.state)];
  const isPicked = () => state.picked !== null && flowText(state.picked) === key;
  const note = [channel.name && key, channel.state, channel.rate !== null && rateText(channel.rate)].filter(Boolean).join(" · ");
  const row = item(key, `${isBad ? "✕ " : ""}${channel.name ?? key}`, note, () => pick(isPicked() ? null : channel), isBad);
  row.firstElementChild?.setAttribute("aria-pressed", String(isPicked()));
  return row;
}

/** @param {Channel} channel */
function channelDetails(channel) {
  const egresses = channel.egress.toSorted((a, b) => (a.rate ?? 0) - (b.rate ?? 0)).slice(0, MOST_ROWS).map(({ router, rate, lost }) =>
    item(`egress ${router}`, `◆ ${router}`, rateText(rate) + (lost === null ? "" : `, lost ${lost}`), () => focusOn([router]), channel.state === "dark" && !rate));
  const ingresses = channel.ingress.map((router) => item(`ingress ${router}`, `■ ${router}`, rateText(channel.rate), () => focusOn([router])));
  return [make("h2", `${channel.name ?? flowText(channel)}: ${channel.state}`), make("ul", ...ingresses, ...egresses)];
}

/** @param {Router} router */
function routerDetails(router) {
  const links = router.links.slice(0, MOST_ROWS).map((link) => {
    const [far, out] = [farEnd(link, router).name, link.rows.filter((row) => row.from === router.name)];
    const booked = out[0]?.booked ? `, ${rateText(out[0].booked)} booked` : "";
    return item(`link ${far}`, `to ${far}: ${link.state}`, `${loadText(out)}${booked}, protection ${out[0]?.protection ?? "none"}`, () => focusOn([far]), link.state !== "up");
  });
  return [make("h2", `Router ${router.name}`), make("p", make("small", router.prefix ?? "")), make("ul", ...links)];
}

function render() {
  const { domain, problems, channels, channel } = state;
  const wanted = search.value.trim();
  fill("problems", problems.length ? problems.map((problem) => item(problem, `✕ ${problem}`, "", () => goTo(problem), true)) : [make("li", "✓ No problems.")]);
  const found = [...domain.routers.values()].filter((router) => wanted && (router.name.includes(wanted) || router.prefix === wanted));
  found.sort((a, b) => a.name.length - b.name.length);
  fill("found", found.slice(0, 8).map(({ name, prefix }) => item(name, name, prefix ?? "", () => {
    focusOn([name]);
    byId("map").focus();
  })));
  fill("details", [...focused().slice(0, 2).flatMap(routerDetails), ...(channel ? channelDetails(channel) : [])]);
  const rank = (/** @type {Channel} */ row) => STATE_ORDER.indexOf(row.state);
  const rows = channels.toSorted((a, b) => rank(a) - rank(b)).map(channelItem);
  if (rows.length === 0 || rows.length === MOST_ROWS) rows.push(make("li", make("small", rows.length ? `The first ${MOST_ROWS}; search for the rest.` : "None.")));
  fill("channels", rows);
  drawing.scene = { domain, channel, crossed: crossings(domain, state.trees), focus: focused() };
  drawing.draw();
}

/** Routers move only when the routers or the links are others. @param {Domain} domain */
function adopt(domain) {
  const shape = JSON.stringify([[...domain.routers.keys()], domain.links.map((link) => link.ends.map((end) => end.name))]);
  if (shape !== state.shape) layOut(domain);
  else for (const { name, x, y } of state.domain.routers.values()) Object.assign(domain.routers.get(name) ?? {}, { x, y });
  Object.assign(state, { domain, shape });
}

async function load() {
  const [wanted, picked] = [search.value.trim(), state.picked];
  const isGroup = /^(2[23]\d(\.\d+){3}|ff[\da-f]{2}:[\da-f:]*[\da-f])$/i.test(wanted);
  /** @param {string} table */
  const ofPicked = async (table) => {
    if (!picked) return [];
    const rows = await get(table, { group: picked.group, ...(picked.source === "*" ? {} : { source: picked.source }), limit: String(MOST_ROWS) });
    return rows.filter((/** @type {TreeRow} */ row) => flowText(row) === flowText(picked));
  };
  const [status, topology, links, channels, trees, [channel]] = await Promise.all([
    get("status"),
    get("topology"),
    get("links"),
    // Half an address is no group.
    get("channels", { limit: String(MOST_ROWS), ...(wanted ? { [isGroup ? "group" : "name"]: wanted } : {}) }).catch(() => []),
    ofPicked("paths"),
    ofPicked("channels"),
  ]);
  adopt(buildDomain(topology.routers, links));
  Object.assign(state, { problems: status.problems, channels }, picked === state.picked && { trees, channel: channel ?? null });
  const counts = Object.entries({ router: status.routers, link: state.domain.links.length, flow: status.flows });
  const summary = counts.map(([noun, count]) => `${count} ${noun}${count === 1 ? "" : "s"}`).join(", ");
  byId("summary").textContent = summary + (status.standby ? "; standby" : "");
  render();
}

let [isLoading, isOutdated] = [false, false];

/** Events during a reading bring one more, after a rest as long as that reading. */
async function refresh() {
  isOutdated = true;
  if (isLoading) return;
  for (isLoading = true; isOutdated;) {
    isOutdated = false;
    const start = performance.now();
    try {
      await load();
      document.body.classList.remove("stale");
    } catch (error) {
      document.body.classList.add("stale");
      byId("summary").textContent = `✕ The PCE does not answer, so this is old: ${error instanceof Error ? error.message : error}`;
    }
    await new Promise((resolve) => setTimeout(resolve, Math.max(100, performance.now() - start)));
  }
  isLoading = false;
}

/** Moves to the neighbour that lies most nearly that way. @param {number[]} direction */
function walk([dx, dy]) {
  const [here] = focused();
  if (!here) return focusOn([...state.domain.routers.keys()].slice(0, 1));
  /** @param {Router} there */
  const alignment = (there) => ((there.x - here.x) * dx + (there.y - here.y) * dy) / Math.hypot(there.x - here.x, there.y - here.y);
  const [best] = here.links.map((link) => farEnd(link, here)).sort((a, b) => alignment(b) - alignment(a));
  if (best && alignment(best) > 0) focusOn([best.name]);
}

byId("map").addEventListener("keydown", (event) => {
  const arrow = ARROWS.get(event.key);
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (arrow && event.shiftKey) drawing.pan(80 * arrow[0], 80 * arrow[1]);
  else if (arrow) walk(arrow);
  else if ("+=-".includes(event.key)) drawing.zoom(event.key === "-" ? 1 / 1.5 : 1.5);
  else if (event.key === "0") drawing.showAll();
  else return;
  event.preventDefault();
});
document.addEventListener("keydown", (event) => {
  if (event.key === "/" && event.target !== search) {
    event.preventDefault();
    search.select();
  } else if (event.key === "Escape") {
    state.focus = [];
    pick(null);
  }
});
search.addEventListener("input", () => {
  render();
  refresh();
});
search.addEventListener("keydown", ({ key }) => {
  if (key === "Enter") (byId("found").querySelector("button") ?? byId("channels").querySelector("button"))?.click();
});
byId("zoom-in").addEventListener("click", () => drawing.zoom(1.5));
byId("zoom-out").addEventListener("click", () => drawing.zoom(1 / 1.5));
byId("fit").addEventListener("click", () => drawing.showAll());

let events = new EventSource("api/v1/events");
events.onmessage = refresh;
setInterval(() => {
  // A browser gives up on a stream that was refused, and not on one that was cut.
  if (events.readyState === EventSource.CLOSED) events = Object.assign(new EventSource("api/v1/events"), { onmessage: refresh });
  if (!document.hidden) refresh();
}, INTERVAL);
refresh();
