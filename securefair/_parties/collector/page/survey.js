// The survey page's only script. protocols/survey.md has the rules that it cites.

const form = document.querySelector("form");
const choices = [...form.querySelectorAll("input")]; // each group, then "I prefer not to say"
const groups = choices.length - 1;
const threshold = BigInt(form.dataset.threshold); // the keep probability times 2^53, rounded down
const FINAL = ["thanks", "declined", "used", "unknown", "withdrawn", "closed"];
let report; // the drawn group, once there is one
let busy = false;

// SV-1. The same steps run whether the answer is kept or swapped.
function draw(answer) {
  const [coin, choice] = crypto.getRandomValues(new BigUint64Array(2));
  const swapped = Number(coin >> 11n >= threshold);
  const step = 1 + Number(choice % BigInt(groups - 1));
  return (answer + swapped * step) % groups;
}

// SV-2. Return this person's earlier draw, or store a new one. Tabs take turns at the transaction.
function drawOnce(answer) {
  return new Promise((resolve, reject) => {
    const opening = indexedDB.open("securefair", 1);
    opening.onupgradeneeded = () => opening.result.createObjectStore("draws");
    opening.onerror = reject;
    opening.onsuccess = () => {
      const change = opening.result.transaction("draws", "readwrite", { durability: "strict" });
      const draws = change.objectStore("draws");
      const earlier = draws.get(form.dataset.person);
      let drawn;
      earlier.onsuccess = () => {
        drawn = earlier.result ?? draw(answer);
        draws.put(drawn, form.dataset.person);
      };
      change.oncomplete = () => resolve(drawn);
      change.onabort = reject;
    };
  });
}

// SV-3. The only request: two digits, whatever was drawn. Return what became of it.
async function send() {
  const body = String(report).padStart(2, "0");
  try {
    const signal = AbortSignal.timeout?.(20000);
    const reply = await fetch(location.pathname, { method: "POST", body, signal });
    const outcome = await reply.text();
    return FINAL.includes(outcome) ? outcome : "failed";
  } catch {
    return "failed";
  }
}

async function respond(answer) {
  if (answer === groups) return "declined";
  if (answer < 0 && report === undefined) return "choose";
  try {
    report ??= await drawOnce(answer);
  } catch {
    return "no_storage"; // a draw that cannot be kept is never sent
  }
  return send();
}

function show(outcome) {
  form.hidden = FINAL.includes(outcome);
  for (const notice of document.querySelectorAll(".notice")) notice.hidden = notice.id !== outcome;
  document.getElementById(outcome).focus(); // a screen reader then reads it out
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  if (busy) return;
  busy = true;
  const answer = choices.findIndex((choice) => choice.checked);
  form.reset(); // the page forgets the true answer
  show("sending");
  show(await respond(answer));
  busy = false;
});
form.querySelector("button").disabled = false;
