/* GF(2^8) arithmetic with the polynomial 0x11D. Nothing here depends on Python. */

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define GF_MAX_INPUTS 256

static uint8_t gf_product[256][256];
static uint8_t gf_inverse[256];
/* For each coefficient, its products with the 16 low nibbles and with the 16 high nibbles. */
static _Alignas(32) uint8_t gf_nibbles[256][32];

/* For each coefficient, multiplication by it as the 8 x 8 bit matrix that GFNI takes. */
static uint64_t gf_affine[256];

/* Writes `outputs` rows of `length` bytes: the `outputs` x `inputs` matrix times `rows`. */
typedef void (*gf_multiply)(const uint8_t *matrix, size_t outputs, size_t inputs,
                            const uint8_t *const *rows, size_t length, uint8_t *out);

static void gf_build_tables(void) {
    for (int a = 0; a < 256; a++) {
        for (int b = 0; b < 256; b++) {
            int product = 0;
            for (int bit = 0, shifted = a; bit < 8; bit++) {
                if (b >> bit & 1) product ^= shifted;
                shifted = shifted << 1 ^ (shifted & 0x80 ? 0x11D : 0);
            }
            gf_product[a][b] = (uint8_t)product;
            if (product == 1) gf_inverse[a] = (uint8_t)b;
        }
        for (int nibble = 0; nibble < 16; nibble++) {
            gf_nibbles[a][nibble] = gf_product[a][nibble];
            gf_nibbles[a][16 + nibble] = gf_product[a][nibble << 4];
        }
        gf_affine[a] = 0;
        for (int in = 0; in < 8; in++)
            for (int out = 0; out < 8; out++)
                if (gf_product[a][1 << in] >> out & 1) gf_affine[a] |= 1ull << (8 * (7 - out) + in);
    }
}

static inline void gf_add_scaled(uint8_t *sum, const uint8_t *row, uint8_t factor, size_t length) {
    const uint8_t *times = gf_product[factor];
    if (factor)
        for (size_t i = 0; i < length; i++) sum[i] ^= times[row[i]];
}

static void gf_multiply_scalar(const uint8_t *matrix, size_t outputs, size_t inputs,
                               const uint8_t *const *rows, size_t length, uint8_t *out) {
    memset(out, 0, outputs * length);
    for (size_t r = 0; r < outputs; r++)
        for (size_t j = 0; j < inputs; j++)
            gf_add_scaled(out + r * length, rows[j], matrix[r * inputs + j], length);
}

/* One step of Gauss-Jordan elimination; `absorb` in fallback.py describes the two matrices. */
static int gf_absorb(uint8_t *echelon, uint8_t *recipe, size_t m, size_t rank, const uint8_t *gev) {
    uint8_t row[GF_MAX_INPUTS], made[GF_MAX_INPUTS];
    memcpy(row, gev, m);
    memset(made, 0, m);
    made[rank] = 1;
    for (size_t p = 0; p < m; p++) {
        if (!echelon[p * m + p]) continue;
        gf_add_scaled(row, echelon + p * m, gev[p], m);
        gf_add_scaled(made, recipe + p * m, gev[p], rank);
    }
    size_t pivot = 0;
    while (pivot < m && !row[pivot]) pivot++;
    if (pivot == m) return 0;
    const uint8_t *scale = gf_product[gf_inverse[row[pivot]]];
    for (size_t i = 0; i < m; i++) {
        row[i] = scale[row[i]];
        made[i] = scale[made[i]];
    }
    for (size_t p = 0; p < m; p++) {
        uint8_t factor = echelon[p * m + pivot];
        gf_add_scaled(echelon + p * m + pivot, row + pivot, factor, m - pivot);
        gf_add_scaled(recipe + p * m, made, factor, rank + 1);
    }
    memcpy(echelon + pivot * m, row, m);
    memcpy(recipe + pivot * m, made, m);
    return 1;
}

#if defined(__x86_64__) || defined(__i386__)
#define GF_X86
#include <immintrin.h>

#define NAME(stem) stem##_avx512_gfni
#define TARGET __attribute__((target("avx512f,avx512bw,gfni")))
#define VECTOR __m512i
#define LOAD _mm512_loadu_si512
#define STORE _mm512_storeu_si512
#define TIMES(v, c) _mm512_gf2p8affine_epi64_epi8(v, _mm512_set1_epi64(gf_affine[c]), 0)
#include "gf256_vector.h"

#define NAME(stem) stem##_avx2_gfni
#define TARGET __attribute__((target("avx2,gfni")))
#define VECTOR __m256i
#define LOAD(p) _mm256_loadu_si256((const __m256i *)(p))
#define STORE(p, v) _mm256_storeu_si256((__m256i *)(p), v)
#define TIMES(v, c) _mm256_gf2p8affine_epi64_epi8(v, _mm256_set1_epi64x(gf_affine[c]), 0)
#include "gf256_vector.h"

#define NAME(stem) stem##_avx512
#define TARGET __attribute__((target("avx512f,avx512bw")))
#define VECTOR __m512i
#define LOAD _mm512_loadu_si512
#define STORE _mm512_storeu_si512
#define TABLE(p) _mm512_broadcast_i32x4(_mm_load_si128((const __m128i *)(p)))
#define LOW(v) _mm512_and_si512(v, _mm512_set1_epi8(15))
#define HIGH(v) LOW(_mm512_srli_epi64(v, 4))
#define LOOKUP _mm512_shuffle_epi8
#include "gf256_vector.h"

#define NAME(stem) stem##_avx2
#define TARGET __attribute__((target("avx2")))
#define VECTOR __m256i
#define LOAD(p) _mm256_loadu_si256((const __m256i *)(p))
#define STORE(p, v) _mm256_storeu_si256((__m256i *)(p), v)
#define TABLE(p) _mm256_broadcastsi128_si256(_mm_load_si128((const __m128i *)(p)))
#define LOW(v) _mm256_and_si256(v, _mm256_set1_epi8(15))
#define HIGH(v) LOW(_mm256_srli_epi64(v, 4))
#define LOOKUP _mm256_shuffle_epi8
#include "gf256_vector.h"

#define NAME(stem) stem##_ssse3
#define TARGET __attribute__((target("ssse3")))
#define VECTOR __m128i
#define LOAD(p) _mm_loadu_si128((const __m128i *)(p))
#define STORE(p, v) _mm_storeu_si128((__m128i *)(p), v)
#define TABLE LOAD
#define LOW(v) _mm_and_si128(v, _mm_set1_epi8(15))
#define HIGH(v) LOW(_mm_srli_epi64(v, 4))
#define LOOKUP _mm_shuffle_epi8
#include "gf256_vector.h"

#elif defined(__aarch64__)
#define GF_NEON
#include <arm_neon.h>

#define NAME(stem) stem##_neon
#define TARGET
#define VECTOR uint8x16_t
#define LOAD vld1q_u8
#define STORE vst1q_u8
#define TABLE vld1q_u8
#define LOW(v) vandq_u8(v, vdupq_n_u8(15))
#define HIGH(v) vshrq_n_u8(v, 4)
#define LOOKUP vqtbl1q_u8
#include "gf256_vector.h"
#endif
