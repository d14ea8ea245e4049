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
