"""An emulator that runs the PTX of the compiled Triton kernels in NumPy, so that they are tested with no GPU.

PTX is the assembly language that Triton emits and NVIDIA's assembler takes. The files, in reading order:

    program     parses PTX into basic blocks
    arithmetic  gives each instruction on registers as a NumPy function
    memory      holds the buffers, and checks bounds, alignment and races
    machine     runs one launch of a program, with all its threads at once
    launching   puts the machine behind the package's own launch calls
    __main__    runs the kernels, and faulty copies of them, in a process where Triton compiles

It cannot show what the assembler or the driver does, how long anything takes, or the last bits of a GPU's
approximate functions.
"""
