// Builds and updates elements. Strings only ever become text nodes, so users' text stays text.

/** @typedef {Node | string | number | false | null | undefined} Leaf */
/** @typedef {Leaf | Leaf[] | (Leaf | Leaf[])[]} Child */
/** @typedef {Record<string, string | number | boolean | undefined>} Attributes */

/**
 * @template {Element} E
 * @param {E} element
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
function furnish (element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false && value !== undefined) element.setAttribute(name, value === true ? '' : String(value))
  }
  for (const child of children.flat(2)) {
    if (child instanceof Node) element.append(child)
    else if (child || child === 0) element.append(String(child))
  }
  return element
}

/**
 * @template {keyof HTMLElementTagNameMap} T
 * @param {T} tag
 * @param {Attributes} [attributes]
 * @param {Child[]} children
 */
export const html = (tag, attributes = {}, ...children) => furnish(document.createElement(tag), attributes, children)

/**
 * @template {keyof SVGElementTagNameMap} T
 * @param {T} tag
 * @param {Attributes} [attributes]
 * @param {Child[]} children
 */
export const svg = (tag, attributes = {}, ...children) =>
  furnish(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children)

/**
 * Gives an element these children, changing only what differs, so that focus, scrolling and selected text
 * outlast a refresh. The given nodes may be left unused, so they must carry no listeners.
 * @param {Element} element
 * @param {Child[]} children
 */
export function show (element, ...children) {
  const focused = element.contains(document.activeElement) && document.activeElement?.getAttribute('href')
  alignChildren(element, html('div', {}, ...children))
  if (!focused || document.activeElement?.getAttribute('href') === focused) return
  // The link has moved to another element, and the focus goes with it.
  const moved = [...element.querySelectorAll('a')].find((each) => each.getAttribute('href') === focused)
  moved?.focus({ preventScroll: true })
}

/**
 * Scrolls to the result of a tap or a click, unless its start is in sight already.
 * @param {Element} element
 */
export function reveal (element) {
  const { top } = element.getBoundingClientRect()
  if (top < 0 || top > innerHeight - 120) element.scrollIntoView()
}

/**
 * @param {Element} present
 * @param {Element} wanted
 */
function alignChildren (present, wanted) {
  const [olds, news] = [[...present.childNodes], [...wanted.childNodes]]
  olds.slice(news.length).forEach((old) => old.remove())
  news.forEach((next, index) => {
    const old = olds[index]
    if (!old) present.append(next)
    else if (old.nodeName !== next.nodeName) old.replaceWith(next)
    else if (old instanceof Element && next instanceof Element) align(old, next)
    else if (old.nodeValue !== next.nodeValue) old.nodeValue = next.nodeValue
  })
}

/**
 * @param {Element} present
 * @param {Element} wanted
 */
function align (present, wanted) {
  for (const name of present.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) present.removeAttribute(name)
  }
  for (const { name, value } of wanted.attributes) {
    if (present.getAttribute(name) !== value) present.setAttribute(name, value)
  }
  alignChildren(present, wanted)
}

/**
 * Calls `draw` whenever the element gets a new width.
 * @param {Element} element
 * @param {AbortSignal} signal
 * @param {() => void} draw
 */
export function onWidth (element, signal, draw) {
  let width = 0
  const observer = new ResizeObserver(() => {
    if (element.clientWidth !== width) requestAnimationFrame(draw)
    width = element.clientWidth
  })
  observer.observe(element)
  signal.addEventListener('abort', () => observer.disconnect())
}
