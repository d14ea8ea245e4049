// For the dashboard and the scripts under tests/. Paths are from the repository's root, where eslint is run.

import js from '@eslint/js'
import globals from 'globals'

const MARKUP_SINKS = ['innerHTML', 'outerHTML', 'insertAdjacentHTML']

export default [
  { ignores: ['**/target/', '**/node_modules/'] },
  js.configs.recommended,
  {
    rules: {
      eqeqeq: 'error',
      'no-var': 'error',
      'prefer-const': 'error',
      'no-restricted-properties': ['error', ...MARKUP_SINKS.map((property) => ({ property, message: 'Use dom.js, so that text stays text.' }))]
    }
  },
  { files: ['src/**/*.js', 'tests/dashboard/**/*.js'], languageOptions: { globals: globals.browser } },
  { files: ['tests/**/*.{js,mjs,cjs}'], languageOptions: { globals: globals.node } }
]
