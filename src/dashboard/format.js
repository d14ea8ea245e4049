// Puts numbers and names into words.

const SIZES = ['B', 'kB', 'MB', 'GB', 'TB', 'PB']

/** @param {number} value */
export const number = (value) => value.toLocaleString('en', { maximumFractionDigits: 0 })

/** @param {number} value */
export const rounded = (value) => value.toLocaleString('en', { maximumSignificantDigits: 3 })

/**
 * @param {number} value
 * @param {string} one
 * @param {string} [many]
 */
export const count = (value, one, many = `${one}s`) => `${number(value)} ${value === 1 ? one : many}`

/** @param {number} value */
export function bytes (value) {
  const power = Math.min(Math.floor(Math.log10(Math.abs(value) || 1) / 3), SIZES.length - 1)
  return `${rounded(value / 1000 ** power)} ${SIZES[power]}`
}

/**
 * @param {number} part
 * @param {number} whole
 */
export function percent (part, whole) {
  if (whole === 0) return '–'
  return part > 0 && part < whole / 100 ? '<1%' : `${Math.floor(100 * part / whole)}%`
}

/** @param {number} seconds */
export function duration (seconds) {
  if (seconds < 100) return `${Math.max(0, Math.round(seconds))} s`
  if (seconds < 6000) return `${Math.round(seconds / 60)} min`
  if (seconds < 172_800) return `${Math.round(seconds / 3600)} h`
  return `${number(seconds / 86_400)} days`
}

/**
 * The last label of a domain's full name.
 * @param {string} path
 */
export const short = (path) => path.slice(path.lastIndexOf('/') + 1)

/**
 * @param {string[]} names
 * @param {number} [most]
 */
export const some = (names, most = 5) =>
  names.slice(0, most).join(', ') + (names.length > most ? ` and ${number(names.length - most)} more` : '')

/** @param {number} seconds */
export const latency = (seconds) => seconds < 1 ? `${rounded(1000 * seconds)} ms` : `${rounded(seconds)} s`

/** @param {number} seconds Until a deadline. */
export const timeLeft = (seconds) => seconds > 0 ? duration(seconds) : 'run out'

/** @param {number} time In Unix seconds. */
export const clock = (time) => new Date(1000 * time).toLocaleTimeString('en-GB')

/**
 * A URL's path with its letters as people write them. ASCII, and what cannot be seen, stay encoded.
 * @param {string} path
 */
export const readable = (path) => path.replace(/(%[89a-f][\da-f])+/gi, (encoded) => {
  const text = new TextDecoder('utf-8', { ignoreBOM: true }).decode(Uint8Array.from(encoded.split('%').slice(1), (hex) => parseInt(hex, 16)))
  return /[\p{C}\p{Z}\uFFFD]/u.test(text) ? encoded : text
})

/** @type {<T>(items: T[], value: (item: T) => number | undefined) => number} */
export const sum = (items, value) => items.reduce((total, item) => total + (value(item) ?? 0), 0)
