/* The vector form of `gf_multiply`. gf256.h includes it once for each instruction set.
 *
 * A product is two table lookups, one for each nibble. Up to four output rows are summed in
 * registers, two vectors wide, so that each input byte is loaded once for all four. */

TARGET static inline __attribute__((always_inline)) void NAME(gf_band)(
    const uint8_t *matrix, const int height, size_t inputs, const uint8_t *const *rows,
    size_t length, uint8_t *out) {
    const size_t width = sizeof(VECTOR), step = 2 * width;
    for (size_t at = 0; at < length; at += step) {
        if (at + step > length) at = length - step; /* the last step overlaps the one before */
        VECTOR left[4] = {0}, right[4] = {0};
        for (size_t j = 0; j < inputs; j++) {
            VECTOR a = LOAD(rows[j] + at), b = LOAD(rows[j] + at + width);
            VECTOR a_low = LOW(a), a_high = HIGH(a), b_low = LOW(b), b_high = HIGH(b);
            for (int r = 0; r < height; r++) {
                const uint8_t *nibbles = gf_nibbles[matrix[r * inputs + j]];
                VECTOR low = TABLE(nibbles), high = TABLE(nibbles + 16);
                left[r] ^= LOOKUP(low, a_low) ^ LOOKUP(high, a_high);
                right[r] ^= LOOKUP(low, b_low) ^ LOOKUP(high, b_high);
            }
        }
        for (int r = 0; r < height; r++) {
            STORE(out + r * length + at, left[r]);
            STORE(out + r * length + at + width, right[r]);
        }
    }
}

TARGET static void NAME(gf_multiply)(const uint8_t *matrix, size_t outputs, size_t inputs,
                                     const uint8_t *const *rows, size_t length, uint8_t *out) {
    if (length < 2 * sizeof(VECTOR)) {
        gf_multiply_scalar(matrix, outputs, inputs, rows, length, out);
        return;
    }
    size_t r = 0;
    for (; r + 4 <= outputs; r += 4)
        NAME(gf_band)(matrix + r * inputs, 4, inputs, rows, length, out + r * length);
    for (; r < outputs; r++)
        NAME(gf_band)(matrix + r * inputs, 1, inputs, rows, length, out + r * length);
}

#undef NAME
#undef TARGET
#undef VECTOR
#undef LOAD
#undef STORE
#undef TABLE
#undef LOW
#undef HIGH
#undef LOOKUP
