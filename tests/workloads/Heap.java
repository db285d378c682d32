import java.util.ArrayList;

/** Builds a heap of small arrays, replaces half, collects it, and prints a checksum. */
class Heap {
  public static void main(String[] arguments) {
    var rows = new ArrayList<long[]>();
    for (int i = 0; i < 300_000; i++) rows.add(row(i));
    for (int i = 0; i < rows.size(); i += 2) rows.set(i, row(-i));
    System.gc();
    long sum = 0;
    for (var row : rows) for (long word : row) sum = sum * 31 + word;
    System.out.println(sum);
  }

  static long[] row(long seed) {
    var row = new long[64];
    for (int i = 0; i < row.length; i++) row[i] = seed * 0x9e3779b97f4a7c15L + i;
    return row;
  }
}
