/* The vector form of `gf_multiply`. gf256.h includes it once for each instruction set.
 *
 * A product is one GFNI instruction, or else two table lookups, one for each nibble. Up to four
 * output rows are summed in registers, two vectors wide, so that each input byte is loaded once
 * for all four. The compiler shares the nibbles and the tables among the products. */

#ifndef TIMES
#define TIMES(v, c) \
    (LOOKUP(TABLE(gf_nibbles[c]), LOW(v)) ^ LOOKUP(TABLE(gf_nibbles[c] + 16), HIGH(v)))
#endif

TARGET static inline __attribute__((always_inline)) void NAME(gf_band)(
    const uint8_t *matrix, const int height, size_t inputs, const uint8_t *const *rows,
    size_t length, uint8_t *out) {
    const size_t width = sizeof(VECTOR), step = 2 * width;
    for (size_t at = 0; at < length; at += step) {
        if (at + step > length) at = length - step; /* the last step overlaps the one before */
        VECTOR left[4] = {0}, right[4] = {0};
        for (size_t j = 0; j < inputs; j++) {
            VECTOR a = LOAD(rows[j] + at), b = LOAD(rows[j] + at + width);
            for (int r = 0; r < height; r++) {
                uint8_t factor = matrix[r * inputs + j];
                left[r] ^= TIMES(a, factor);
                right[r] ^= TIMES(b, factor);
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
#undef TIMES
