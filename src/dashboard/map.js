// Draws leaves on a map of the world, and journeys between them.

import { html, onWidth, show, svg } from './dom.js'
import { LAND, UNITS_PER_DEGREE } from './land.js'

/**
 * @typedef {import('./tree.js').Domain} Domain
 * @typedef {{x: number, y: number}} Point
 * @typedef {object} Scene
 * @property {Domain[]} leaves
 * @property {Domain[]} framed The leaves that must be in sight.
 * @property {(leaf: Domain) => string} tone
 * @property {(leaf: Domain) => string} [href]
 * @property {[Domain, Domain][]} [lines]
 */

/** The outlines are too coarse for a closer look. */
const LEAST_DEGREES = 14
/** With more leaves in sight, dots are drawn small and only marked ones are named. */
const CROWD = 70
const MARGIN = 30
const FLIGHT_MS = 2600

/**
 * Miller's projection, in degrees at the equator. The land is stored in it.
 * @param {[number, number]} at
 * @returns {Point}
 */
export const project = ([latitude, longitude]) =>
  ({ x: longitude, y: -225 / Math.PI * Math.log(Math.tan(Math.PI / 4 + latitude * Math.PI / 450)) })

/**
 * @param {Point} a
 * @param {Point} b
 */
function arc (a, b) {
  const bend = a.x < b.x ? 0.22 : -0.22
  return `M${a.x} ${a.y}Q${(a.x + b.x) / 2 + (b.y - a.y) * bend} ${(a.y + b.y) / 2 - (b.x - a.x) * bend} ${b.x} ${b.y}`
}

/** @param {number[]} values */
function extent (values) {
  const [least, most] = [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))]
  return { middle: (least + most) / 2, span: Math.max(most - least, LEAST_DEGREES) }
}

/**
 * Names the places in order, right or left of their dots, where a name covers nothing else.
 * @param {(Point & {leaf: Domain})[]} named
 * @param {Point[]} dots
 * @param {number} width
 */
function labels (named, dots, width) {
  const taken = dots.map(({ x, y }) => ({ left: x - 3, right: x + 3, y }))
  return named.map(({ leaf, x, y }) => {
    const length = 6 * leaf.name.length
    const spot = [[8, 0], [-8 - length, 0], [-length / 2, -13], [-length / 2, 13]]
      .map(([right, down]) => ({ left: x + right, right: x + right + length, y: y + down }))
      .find((box) => box.left > 2 && box.right < width - 2 &&
        taken.every((other) => other.right < box.left || other.left > box.right || Math.abs(other.y - box.y) > 11))
    if (!spot) return undefined
    // The length is an estimate, so a name is anchored at the end next to its dot.
    const [anchor, at] = spot.left > x ? ['start', spot.left] : spot.right < x ? ['end', spot.right] : ['middle', x]
    taken.push(spot)
    return svg('text', { x: at, y: spot.y, 'text-anchor': anchor }, leaf.name)
  })
}

export class WorldMap {
  #land = svg('path', { class: 'land', d: LAND })
  #places = svg('g')
  #flights = svg('g', { class: 'flights' })
  #canvas = svg('svg', { 'aria-hidden': 'true' }, this.#land, this.#flights, this.#places)
  #hint = html('p', { class: 'hint', hidden: true },
    'To see leaves here, give them ', html('code', {}, 'at: [latitude, longitude]'), ' in the topology.')

  /** @type {Map<string, Point>} */
  #points = new Map()
  /** @type {Scene | undefined} */
  #scene

  element = html('div', { class: 'map' }, this.#canvas, this.#hint, html('small', {}, 'Land: Natural Earth'))

  /** @param {AbortSignal} signal */
  constructor (signal) {
    onWidth(this.element, signal, () => this.#scene && this.draw(this.#scene))
  }

  /** @param {Scene} scene */
  draw (scene) {
    this.#scene = scene
    const { clientWidth: width, clientHeight: height } = this.element
    if (width === 0) return
    const toScreen = this.#frame(scene.framed, width, height)
    const places = scene.leaves.flatMap((leaf) => leaf.at ? [{ leaf, tone: scene.tone(leaf), ...toScreen(leaf.at) }] : [])
    this.#points = new Map(places.map((place) => [place.leaf.domain, place]))
    this.#hint.hidden = places.length > 0
    const inSight = places.filter(({ x, y }) => x > 0 && x < width && y > 0 && y < height)
    const [marked, plain, faint] = [
      inSight.filter(({ tone }) => tone && tone !== 'faint'),
      inSight.filter(({ tone }) => !tone),
      inSight.filter(({ tone }) => tone === 'faint')
    ]
    const radius = inSight.length > CROWD || width < 500 ? 2.6 : 4
    const named = [...marked.slice(0, CROWD), ...(plain.length > CROWD ? [] : plain)]
    show(this.#places,
      (scene.lines ?? []).map((ends) => {
        const [a, b] = ends.map((leaf) => this.#points.get(leaf.domain))
        return a && b && svg('path', { class: 'line', d: arc(a, b) })
      }),
      [...faint, ...plain, ...marked].map(({ leaf, tone, x, y }) =>
        svg('a', { href: scene.href?.(leaf), tabindex: -1 }, svg('title', {}, leaf.domain),
          svg('circle', { class: `place ${tone}`, cx: x, cy: y, r: tone && tone !== 'faint' ? radius + 1.5 : radius }))),
      labels(named, named, width))
  }

  /**
   * Moves the land so that these leaves fill the map, and gives the projection that goes with it.
   * @param {Domain[]} leaves
   * @param {number} width
   * @param {number} height
   */
  #frame (leaves, width, height) {
    const points = leaves.flatMap((leaf) => leaf.at ? [project(leaf.at)] : [])
    if (points.length === 0) points.push(project([70, -160]), project([-50, 175]))
    const [across, down] = [extent(points.map(({ x }) => x)), extent(points.map(({ y }) => y))]
    const margin = points.length > 8 ? Math.min(MARGIN, width / 25) : MARGIN
    const scale = Math.min((width - 3 * margin) / across.span, (height - 2 * margin) / down.span)
    const [left, top] = [width / 2 - across.middle * scale, height / 2 - down.middle * scale]
    const transform = `translate(${left} ${top}) scale(${scale / UNITS_PER_DEGREE})`
    if (this.#land.getAttribute('transform') !== transform) {
      this.#land.setAttribute('transform', transform)
      this.#flights.replaceChildren()
    }
    return (/** @type {[number, number]} */ at) => {
      const { x, y } = project(at)
      return { x: left + x * scale, y: top + y * scale }
    }
  }

  /**
   * Shows an update for a moment: a move as a trail, and its arrival, an insert or a delete as a ripple.
   * @param {import('./api.js').Update} update
   * @param {number} delay Milliseconds.
   */
  fly ({ from = '', to = '' }, delay) {
    const [a, b] = [this.#points.get(from), this.#points.get(to)]
    const end = b ?? a
    if (!end) return
    const trail = a && b && svg('path', { d: arc(a, b), pathLength: 1 })
    const ripple = svg('circle', { cx: end.x, cy: end.y, r: 4 })
    const flight = svg('g', {}, trail, ripple)
    this.#flights.append(flight)
    const timing = { duration: FLIGHT_MS, delay }
    if (!matchMedia('(prefers-reduced-motion: reduce)').matches) {
      trail?.animate({ strokeDashoffset: [1, 0, 0], offset: [0, 0.4, 1], easing: 'ease-in-out' }, timing)
      ripple.animate({ r: ['0px', '0px', '13px'], opacity: [1, 1, 0], offset: [0, trail ? 0.35 : 0, 1] }, timing)
    }
    flight.animate({ opacity: [1, 1, 0], offset: [0, 0.55, 1] }, timing).onfinish = () => flight.remove()
  }
}
