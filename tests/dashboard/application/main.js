// A single-page application for Vite to build: it shows its path, and talks over a WebSocket.

const { chat } = await import('./chat.js')
document.getElementsByTagName('h1')[0].textContent = `at ${location.pathname}`
chat((line) => document.getElementsByTagName('p')[0].append(`${line};`))
export {}
