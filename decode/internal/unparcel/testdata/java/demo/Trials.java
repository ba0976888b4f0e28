package demo;

import android.os.*;
import android.os.Parcelable.Creator;
import java.util.*;

/** Code that only copies values into fields if the parcel is all zeros. The JVM never runs it. */
public class Trials implements Parcelable {
    int a, b;
    String s, t;
    Bundle extras;
    boolean on;
    static int last;

    void setB(int b) { if (b < 1) throw new IllegalArgumentException(); this.b = b; }
    public void writeToParcel(Parcel out, int flags) {}

    /** This one does so on any parcel, since the reader passes over checks. */
    public static class Plain extends Trials {
        Plain(int a, Parcel in) { this.a = a; setB(in.readInt()); s = Objects.requireNonNull(in.readString()); extras = in.readBundle(); on = in.readBoolean(); }
        public static final Creator<Object> CREATOR = in -> new Plain(in.readInt(), in);
    }

    public static class Branches extends Trials {
        Branches(Parcel in) { if ((a = in.readInt()) != 0) b = in.readInt(); }
        public static final Creator<Object> CREATOR = in -> new Branches(in);
    }

    public static class Compares extends Trials {
        Compares(Parcel in) { if (!Objects.equals(s = in.readString(), t = in.readString())) b = in.readInt(); }
        public static final Creator<Object> CREATOR = in -> new Compares(in);
    }

    public static class Chooses extends Trials {
        Chooses(Parcel in) { Trials[] both = {this, new Trials()}; both[a = in.readInt()].b = in.readInt(); }
        public static final Creator<Object> CREATOR = in -> new Chooses(in);
    }

    public static class Measures extends Trials {
        Measures(Parcel in) { a = in.readInt(); if (in.dataAvail() > 0) b = in.readInt(); }
        public static final Creator<Object> CREATOR = in -> new Measures(in);
    }

    public static class Guesses extends Trials {
        Guesses(Parcel in) { a = in.readInt(); if (System.getProperty("flag") != null) b = in.readInt(); }
        public static final Creator<Object> CREATOR = in -> new Guesses(in);
    }

    public static class Stores extends Trials {
        Stores(Parcel in) { a = in.readInt(); last = 1; }
        public static final Creator<Object> CREATOR = in -> new Stores(in);
    }

    /** The length is not what the field holds. */
    public static class Streams extends Trials {
        java.io.StringWriter text = new java.io.StringWriter();
        Streams(Parcel in) { int n = in.readInt(); text.write(new String(in.createByteArray()), 0, n); }
        public static final Creator<Object> CREATOR = in -> new Streams(in);
    }

    /** Nor is it here. */
    public static class Reserves extends Trials {
        Object[] room;
        Reserves(Parcel in) { room = (Object[]) java.lang.reflect.Array.newInstance(Object.class, in.readInt()); }
        public static final Creator<Object> CREATOR = in -> new Reserves(in);
    }

    public static class Discards extends Trials {
        Discards(Parcel in) { in.readInt(); a = in.readInt(); }
        public static final Creator<Object> CREATOR = in -> new Discards(in);
    }
}
