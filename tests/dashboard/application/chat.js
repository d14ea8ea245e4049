// Vite makes a chunk of its own of this, which a deep link must find too.

/** @param {(line: string) => void} show */
export function chat (show) {
  const socket = new WebSocket(`wss://${location.host}/chat`, 'chat')
  socket.addEventListener('open', () => socket.send('hello'))
  socket.addEventListener('message', (message) => show(message.data))
}
