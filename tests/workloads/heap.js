// Fills V8's heap and a buffer outside it, and prints a digest of both.
const hash = require("crypto").createHash("sha256");
const rows = Array.from({ length: 600000 }, (_, i) => ({ id: i, cells: [i, i / 3, `row ${i}`] }));
const buffer = Buffer.alloc(64 << 20, "far memory");
for (const row of rows) hash.update(row.cells.join());
console.log(hash.update(buffer).digest("hex"));
