// Prints the origin's page, then a message that a WebSocket has echoed.
const Socket = globalThis.WebSocket ?? require("undici").WebSocket;

fetch("http://origin.test/").then(async (response) => {
  process.stdout.write(await response.text());
  const socket = new Socket("ws://origin.test:8080/");
  socket.onopen = () => socket.send("marco");
  socket.onmessage = (message) => process.stdout.write(message.data, () => process.exit(0));
});
