// The picture: what is in view, and as many labels as fit. Names only ever become text nodes.

import { farEnd, loadOf, loadText, rateText, severity } from "./model.js";

/** @import { Channel, Crossing, Domain, Link, Router } from "./model.js" */

/**
 * @typedef {{ domain: Domain, channel: Channel?, crossed: Map<Link, Crossing>, focus: Router[] }} Scene
 * @typedef {{ x: number, y: number, text: string, kind: string, rank: number }} Label
 */

const MARGIN = 60;
/** In pixels for each hop. */
const CLOSEST = 2000;

/** @param {string} tag @param {Record<string, string | number>} attributes @param {(Node | string)[]} children */
function shape(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

export class Drawing {
  /** The point of the domain that is in the middle, and the pixels for each hop. */
  view = { x: 0, y: 0, scale: 100 };
  /** Until the operator moves the view, it follows the domain. */
  isFitted = true;
  /** @type {Scene?} */
  scene = null;

  /** @param {Element} svg @param {(name: string) => void} pick */
  constructor(svg, pick) {
    this.svg = svg;
    new ResizeObserver(() => this.draw()).observe(svg);
    svg.addEventListener("wheel", (event) => {
      event.preventDefault();
      const { deltaY, clientX, clientY } = /** @type {WheelEvent} */ (event);
      const box = svg.getBoundingClientRect();
      this.zoom(Math.exp(-deltaY / 400), clientX - box.left - box.width / 2, clientY - box.top - box.height / 2);
    }, { passive: false });
    svg.addEventListener("pointermove", (event) => {
      const { buttons, movementX, movementY } = /** @type {PointerEvent} */ (event);
      if (buttons === 1) this.pan(-movementX, -movementY);
    });
    svg.addEventListener("pointerdown", ({ target }) => {
      const name = target instanceof Element ? target.getAttribute("data-name") : null;
      if (name !== null) pick(name);
    });
  }

  /** @param {number} dx @param {number} dy in pixels */
  pan(dx, dy) {
    this.view.x += dx / this.view.scale;
    this.view.y += dy / this.view.scale;
    this.isFitted = false;
    this.draw();
  }

  /** The point at these pixels from the middle stays where it is. @param {number} factor */
  zoom(factor, dx = 0, dy = 0) {
    const before = this.view.scale;
    this.view.scale = Math.min(CLOSEST, Math.max(1, before * factor));
    const growth = this.view.scale / before - 1;
    this.pan(dx * growth, dy * growth);
  }

  showAll() {
    this.isFitted = true;
    this.draw();
  }

  /** Brings routers into view with their neighbours, unless the whole domain is legible. @param {Router[]} routers */
  reveal(routers) {
    if (routers.length === 0 || (this.isFitted && (this.scene?.domain.routers.size ?? 0) <= 100)) return this.draw();
    this.frame(routers.flatMap((router) => [router, ...router.links.map((link) => farEnd(link, router))]));
    this.view.scale = Math.min(this.view.scale, 500);
    this.pan(0, 0);
  }

  /** @param {Router[]} routers */
  frame(routers) {
    const { width, height } = this.svg.getBoundingClientRect();
    const [xs, ys] = [routers.map((router) => router.x), routers.map((router) => router.y)];
    const [left, right, top, bottom] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
    const scale = Math.min((width - 2 * MARGIN) / (right - left || 1), (height - 2 * MARGIN) / (bottom - top || 1));
    this.view = { x: (left + right) / 2, y: (top + bottom) / 2, scale: Math.max(1, scale) };
  }

  draw() {
    const scene = this.scene;
    if (!scene) return;
    const routers = [...scene.domain.routers.values()];
    if (this.isFitted && routers.length > 0) this.frame(routers);
    const [{ width, height }, { x, y, scale }] = [this.svg.getBoundingClientRect(), this.view];
    /** @param {Router} router */
    const at = (router) => [(router.x - x) * scale + width / 2, (router.y - y) * scale + height / 2];
    /** @param {number[]} point */
    const isInView = ([left, top]) => left > 0 && left < width && top > 0 && top < height;
    const shown = routers.filter((router) => isInView(at(router)));
    const radius = Math.max(2.5, Math.min(10, 70 / Math.sqrt(shown.length || 1)));

    /** @type {Label[]} */
    const labels = [];
    /** @param {Link} link */
    const weight = (link) => Number(scene.crossed.has(link)) + 2 * Number(link.state !== "up");
    const links = scene.domain.links.toSorted((a, b) => weight(a) - weight(b));
    const onTree = new Set([...scene.crossed.keys()].flatMap((link) => link.ends));
    this.fill("links", links.map((link) => drawLink(scene, link, at, radius, labels)));
    this.fill("routers", shown.flatMap((router) => drawRouter(scene, router, at(router), radius, onTree.has(router), labels)));
    const obstacles = shown.length > 300 ? [] : shown.map((router) => at(router));
    this.fill("labels", fitting(labels.filter((label) => isInView([label.x, label.y])), obstacles, radius));
  }

  /** @param {string} id @param {Element[]} elements */
  fill(id, elements) {
    this.svg.querySelector(`#${id}`)?.replaceChildren(...elements);
  }
}

/** @param {Scene} scene @param {Link} link @param {(router: Router) => number[]} at @param {number} radius @param {Label[]} labels */
function drawLink(scene, link, at, radius, labels) {
  const [crossing, trouble, load] = [scene.crossed.get(link), severity(link.state), loadOf(link.rows)];
  const from = crossing?.from ?? link.ends[0];
  const [[x1, y1], [x2, y2]] = [at(from), at(farEnd(link, from))];
  const title = `${link.ends[0].name} - ${link.ends[1].name}`;
  const kind = ["link", crossing && "tree", crossing?.isSecond && "second", trouble].filter(Boolean).join(" ");
  const group = shape("g", { class: kind, "data-link": title }, shape("title", {}, `${title}: ${link.state}, ${loadText(link.rows)}`), shape("line", { x1, y1, x2, y2 }));
  group.style.setProperty("--width", String(radius / 7 + 5 * Math.min(1, load.share)));
  if (crossing) {
    const turn = `translate(${x1 + 0.7 * (x2 - x1)} ${y1 + 0.7 * (y2 - y1)}) rotate(${(Math.atan2(y2 - y1, x2 - x1) * 180) / Math.PI})`;
    group.append(shape("path", { d: "M9 0L-7 8V-8Z", transform: turn }));
  }
  const middle = { x: (x1 + x2) / 2, y: (y1 + y2) / 2 + 4 };
  if (trouble) labels.push({ ...middle, text: `${trouble === "down" ? "✕" : "!"} ${link.state}`, kind: trouble, rank: 1 });
  else if (load.bits > 0 && Math.hypot(x2 - x1, y2 - y1) > 110) labels.push({ ...middle, text: loadText(link.rows), kind: "load", rank: 6 });
  return group;
}

/** @param {Scene} scene @param {Router} router @param {number[]} point @param {number} usual @param {boolean} isOnTree @param {Label[]} labels */
function drawRouter(scene, router, [x, y], usual, isOnTree, labels) {
  const [channel, hasFocus] = [scene.channel, scene.focus.includes(router)];
  const [isIngress, egress] = [channel?.ingress.includes(router.name), channel?.egress.find((row) => row.router === router.name)];
  const isDark = egress !== undefined && channel?.state === "dark" && !egress.rate;
  const r = isIngress || egress || hasFocus ? Math.max(usual, 7) : usual;
  const attributes = { class: ["router", isOnTree && "on-tree", isIngress && "ingress", egress && "egress", isDark && "bad"].filter(Boolean).join(" "), "data-name": router.name };
  const outline = isIngress ? `M${x - r} ${y - r}h${2 * r}v${2 * r}h${-2 * r}Z` : `M${x} ${y - 1.3 * r}l${1.3 * r} ${1.3 * r}l${-1.3 * r} ${1.3 * r}l${-1.3 * r} ${-1.3 * r}Z`;
  const mark = isIngress || egress ? shape("path", { ...attributes, d: outline }) : shape("circle", { ...attributes, cx: x, cy: y, r });
  mark.append(shape("title", {}, router.name));

  const name = router.name.length > 24 ? `${router.name.slice(0, 23)}…` : router.name;
  const rate = egress ? egress.rate : isIngress ? channel?.rate : undefined;
  const rank = hasFocus ? 0 : rate !== undefined ? 2 : isOnTree ? 3 : 4 + 1 / (1 + router.links.length);
  labels.push({ x, y: y - r - 8, text: name, kind: rank <= 3 ? "strong" : "", rank });
  if (rate !== undefined) {
    const text = `${isDark ? "✕ " : ""}${rateText(rate)}${egress?.lost ? `, lost ${egress.lost}` : ""}`;
    labels.push({ x, y: y + r + 18, text, kind: isDark || egress?.lost ? "bad" : "", rank: 2.5 });
  }
  return hasFocus ? [mark, shape("circle", { class: "ring", cx: x, cy: y, r: r + 6 })] : [mark];
}

/** The labels that cover no more important one. @param {Label[]} labels @param {number[][]} routers @param {number} radius */
function fitting(labels, routers, radius) {
  /** @type {{ x: number, y: number, half: number }[]} */
  const taken = [];
  const kept = labels.toSorted((a, b) => a.rank - b.rank).filter(({ x, y, text, rank }) => {
    const half = 3.8 * text.length + 4;
    const hidesRouter = rank > 3 && routers.some(([left, top]) => Math.abs(left - x) < half + radius / 2 && Math.abs(top - y + 4) < 6 + radius / 2);
    if (hidesRouter || taken.some((other) => Math.abs(other.y - y) < 16 && Math.abs(other.x - x) < other.half + half)) return false;
    return taken.push({ x, y, half });
  });
  return kept.map(({ x, y, text, kind }) => shape("text", { x, y, class: kind }, text));
}
