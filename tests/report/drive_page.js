// Appended to the script of a report: uses it as a reader would, and logs what it saw.

const all = (selector) => [...document.querySelectorAll(selector)];
const names = () => all("#table tbody td:first-child").map((cell) => cell.textContent);
const press = (label) => all("button").find((button) => button.textContent.startsWith(label)).click();
const seen = {};

function search(text) {
  byId("search").value = text;
  byId("search").dispatchEvent(new Event("input"));
  return names();
}

seen.searched = search("CALM");
search("");
press("Vol. now");
seen.ascending = names();
press("Vol. now");
seen.descending = names();
press("not fitted");
seen.unfitted = names();
press("not fitted");
await all("#table tbody tr").find((row) => row.textContent.startsWith("</script>")).onclick();
seen.chosen = byId("name").textContent;
seen.dots = all(".violation").length;
seen.paths = await unpack(view.chosen.paths);
seen.requests = performance.getEntriesByType("resource").length;
console.log(`seen:${encodeURIComponent(JSON.stringify(seen))}:end`);
