// Starts the map of a whole page, from the base64 in the page's other script element.

async function readPage() {
  await new Promise((resolve) => setTimeout(resolve)); // lets the browser say that the map is opening
  const source = document.querySelector('script[type="text/plain"]');
  const binary = atob(source.textContent);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  source.remove();
  return bytes;
}

startMap(document.querySelector("main"), readPage, { signal: new AbortController().signal, isWholePage: true });
