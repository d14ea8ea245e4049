// Reads the XML that a query returns. The browser's own parser is not used: it would build live elements from users' markup.

/** @typedef {{name: string, attributes: Map<string, string>, children: (XmlElement | string)[]}} XmlElement */

const TOKEN = /<!--[^]*?-->|<\?[^]*?\?>|<\/([^\s<>]+)>|<([^\s<>/!?]+)((?:\s+[^\s=<>]+="[^"<]*")*)\s*(\/?)>|([^<]+)/gy
const ATTRIBUTE = /([^\s=]+)="([^"]*)"/g
const ENTITIES = new Map(Object.entries({ lt: '<', gt: '>', amp: '&', quot: '"', apos: "'" }))
/** Deeper elements are shown as plain text, so that no walk overruns the stack. */
const MAX_DEPTH = 100

/** @param {string} text */
const decode = (text) => text.replace(/&(?:#(x[\da-f]{1,5}|\d{1,6})|(\w+));/gi, (whole, point, name) =>
  point ? String.fromCodePoint(Number(`0${point}`)) : ENTITIES.get(name) ?? whole)

/**
 * The one element that `text` is, if it is one.
 * @param {string} text
 * @returns {XmlElement | undefined}
 */
export function parse (text) {
  if (!text.startsWith('<')) return undefined
  /** @type {XmlElement[]} */
  const open = [{ name: '', attributes: new Map(), children: [] }]
  let length = 0
  for (const [token, closed, name, attributes, isEmpty, characters] of text.matchAll(TOKEN)) {
    const parent = open[open.length - 1]
    length += token.length
    if (closed && open.pop()?.name !== closed) return undefined
    if (characters) parent.children.push(decode(characters))
    if (!name) continue
    const pairs = [...attributes.matchAll(ATTRIBUTE)]
    const element = { name, attributes: new Map(pairs.map(([, key, value]) => [key, decode(value)])), children: [] }
    parent.children.push(element)
    if (!isEmpty && open.push(element) > MAX_DEPTH) return undefined
  }
  const [root, more] = open[0].children
  return length === text.length && open.length === 1 && !more && typeof root === 'object' ? root : undefined
}

/** @param {XmlElement} element */
export const elementsIn = (element) => element.children.filter((child) => typeof child === 'object')

/**
 * @param {XmlElement | string} node
 * @returns {string}
 */
export const textOf = (node) => typeof node === 'string' ? node : node.children.map(textOf).join('')

/**
 * Cuts well-formed XML into pieces to colour. With `indent`, a tag that follows a tag starts a new line.
 * @param {string} text
 * @param {boolean} indent
 * @returns {[kind: string, text: string][]}
 */
export function pieces (text, indent) {
  /** @type {[string, string][]} */
  const all = []
  let [depth, last] = [0, 'text']
  for (const [token, closed, name, attributes, isEmpty] of text.matchAll(TOKEN)) {
    if (closed) depth--
    const breaks = closed ? last === 'end' : name && last !== 'text'
    if (indent && breaks) all.push(['', `\n${'  '.repeat(depth)}`])
    if (name) {
      all.push(['name', `<${name}`])
      for (const [, key, value] of attributes.matchAll(ATTRIBUTE)) all.push(['key', ` ${key}=`], ['value', `"${value}"`])
      all.push(['name', `${isEmpty}>`])
      if (!isEmpty) depth++
    } else {
      all.push([closed ? 'name' : '', token])
    }
    last = closed || isEmpty ? 'end' : name ? 'start' : 'text'
  }
  return all
}
