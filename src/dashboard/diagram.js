// Draws part of the tree from left to right, and a lookup's path over it.

import { html, onWidth, show, svg } from './dom.js'
import { count, number } from './format.js'

/**
 * @typedef {import('./tree.js').Domain} Domain
 * @typedef {{domain: Domain, depth: number, y: number, open: boolean, parent?: Spot, unlisted: number}} Spot
 * @typedef {object} Scene
 * @property {Domain} root
 * @property {Set<Domain>} open The domains whose children are drawn.
 * @property {Set<Domain>} [needed] Those that are drawn however many siblings they have.
 * @property {(domain: Domain) => string} tone
 * @property {(domain: Domain) => string} [href]
 * @property {import('./tree.js').Step[]} [steps]
 * @property {number} fan A domain with more children shows only half as many, and those needed.
 * @property {number} row The height of a row.
 */

const LEAST_COLUMN = 62
const CHARACTER = 6.4

/**
 * Opens whole levels below `root` while they fit in so many rows.
 * @param {Domain} root
 * @param {number} rows
 */
export function openLevels (root, rows) {
  const open = new Set([root])
  for (let level = root.children; level.some((domain) => domain.children.length > 0);) {
    const next = level.flatMap((domain) => domain.children.length > 0 ? domain.children : [domain])
    if (next.length > rows) break
    level.forEach((domain) => open.add(domain))
    level = next
  }
  return open
}

/** @param {Scene} scene */
function layOut ({ root, open, needed, fan, row }) {
  /** @type {Spot[]} */
  const spots = []
  let rows = 0
  /** @type {(domain: Domain, parent?: Spot) => number} */
  const place = (domain, parent) => {
    const most = domain.children.length > fan ? fan / 2 : fan
    const children = open.has(domain) ? domain.children.filter((child, index) => index < most || needed?.has(child)) : []
    const unlisted = children.length > 0 ? domain.children.length - children.length : 0
    const spot = { domain, parent, unlisted, depth: parent ? parent.depth + 1 : 0, y: 0, open: children.length > 0 }
    spots.push(spot)
    const below = children.map((child) => place(child, spot))
    spot.y = spot.open ? (below[0] + below[below.length - 1]) / 2 : 24 + row * rows++
    return spot.y
  }
  place(root)
  return { spots, height: 48 + row * (rows - 1) }
}

/** @param {Spot} spot */
function caption ({ domain, open, unlisted }) {
  const hidden = open ? unlisted && `+${number(unlisted)}` : domain.children.length && number(domain.leaves.length)
  return { name: domain.name, note: hidden ? ` ${hidden}` : '' }
}

export class Diagram {
  /** @type {Scene | undefined} */
  #scene

  element = html('div', { class: 'diagram scroll' })

  /** @param {AbortSignal} signal */
  constructor (signal) {
    onWidth(this.element, signal, () => this.#scene && this.draw(this.#scene))
  }

  /** @param {Scene} scene */
  draw (scene) {
    this.#scene = scene
    const { spots, height } = layOut(scene)
    const depth = Math.max(1, ...spots.map((spot) => spot.depth))
    const lengths = spots.filter((spot) => spot.depth === depth || !spot.open).map(caption)
    const tail = 24 + CHARACTER * Math.max(...lengths.map(({ name, note }) => name.length + note.length))
    const left = 14 + CHARACTER * caption(spots[0]).name.length / 2
    const widest = Math.max(...spots.map((spot) => spot.open ? spot.domain.name.length : 0))
    const column = Math.max(LEAST_COLUMN, 0.7 * CHARACTER * widest, (this.element.clientWidth - left - tail) / depth)
    const x = (/** @type {Spot} */ spot) => Math.round(left + spot.depth * column)
    /** @type {(a: Spot, b: Spot) => string} */
    const edge = (a, b) => {
      const middle = (x(a) + x(b)) / 2 + (a.depth === b.depth ? -0.6 * column : 0)
      return `M${x(a)} ${a.y}C${middle} ${a.y} ${middle} ${b.y} ${x(b)} ${b.y}`
    }
    const byPath = new Map(spots.map((spot) => [spot.domain.domain, spot]))
    const steps = scene.steps ?? []
    show(this.element, svg('svg', { width: Math.floor(left + depth * column + tail), height, role: 'group', 'aria-label': 'Domains' },
      spots.map((spot) => spot.parent && svg('path', { class: 'edge', d: edge(spot.parent, spot) })),
      steps.map(({ from, domain, kind }) => {
        const [a, b] = [byPath.get(from ?? ''), byPath.get(domain)]
        return a && b && svg('path', { class: `step ${kind}`, d: edge(a, b) })
      }),
      spots.map((spot) => node(spot, x(spot), scene, steps.findIndex((step) => step.domain === spot.domain.domain) + 1))))
  }
}

/**
 * @param {Spot} spot
 * @param {number} x
 * @param {Scene} scene
 * @param {number} order Its place in the lookup's path, from 1, or 0.
 */
function node (spot, x, { tone, href }, order) {
  const { domain, open, y } = spot
  const { name, note } = caption(spot)
  const radius = order ? 9 : 4
  const kind = domain.children.length > 0 ? 'inner' : 'leaf'
  return svg(href ? 'a' : 'g', { href: href?.(domain), class: `node ${kind} ${tone(domain)} ${order ? 'visited' : ''}` },
    svg('title', {}, domain.domain, kind === 'inner' && `, ${count(domain.leaves.length, 'leaf', 'leaves')}`),
    svg('circle', { cx: x, cy: y, r: radius }),
    order > 0 && svg('text', { class: 'order', x, y }, order),
    svg('text', open ? { class: 'above', x, y: y - radius - 8 } : { x: x + radius + 5, y }, name, svg('tspan', {}, note)))
}
